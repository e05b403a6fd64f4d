"""A throwaway OpenSSH server on loopback, which lets the user who runs the tests in by key."""

import getpass
import os
import subprocess
from pathlib import Path

from support.services import free_port, is_listening, program, until
from support.vcs import run


class Sshd:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True)
        self.folder, self.port, self.authorized_keys = folder, free_port(), folder / "authorized_keys"
        self.origin = f"ssh://{getpass.getuser()}@localhost:{self.port}"
        self.authorized_keys.touch()
        settings = f"""
            ListenAddress 127.0.0.1:{self.port}
            HostKey {folder}/host
            AuthorizedKeysFile {self.authorized_keys}
            StrictModes no
            UsePAM no
            PasswordAuthentication no
            KbdInteractiveAuthentication no
            PidFile none
        """
        (folder / "config").write_text(settings)
        self.start_with_new_key()

    def start_with_new_key(self) -> None:
        (self.folder / "host").unlink(missing_ok=True)
        run("ssh-keygen", "-q", "-N", "", "-t", "ed25519", "-f", self.folder / "host")
        if os.geteuid() == 0:
            Path("/run/sshd").mkdir(exist_ok=True)
        self._process = subprocess.Popen([program("sshd"), "-D", "-e", "-f", str(self.folder / "config")])
        until(lambda: is_listening(self.port), "sshd answers")

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
