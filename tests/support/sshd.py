"""A throwaway OpenSSH server on loopback, which lets the user who runs the tests in by key."""

import getpass
import os
import subprocess
from pathlib import Path

from support.installation import PROJECT, Installation
from support.services import free_port, is_listening, program, until
from support.vcs import Work, attempt, run


class Sshd:
    def __init__(self, folder: Path, more_settings: str = "") -> None:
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
            {more_settings}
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


def in_front_of(yard: Installation, passes_protocol: bool = True) -> Sshd:
    """An sshd with the lines that Repoyard ships."""
    config = yard.folder / "the site's settings.toml"
    config.write_text(f'data_dir = "{yard.settings["data_dir"]}"\n')
    lines = (PROJECT / "deploy/sshd_config").read_text()
    # sshd runs only a program that root owns, with all its folders.
    lines = lines.replace("/usr/bin/repoyard", f"/usr/bin/env {yard.binaries}/repoyard")
    lines = lines.replace("/etc/repoyard/repoyard.toml", f'"{config}"').replace(
        "User repoyard", f"User {getpass.getuser()}"
    )
    return Sshd(yard.folder / "sshd", lines if passes_protocol else lines.replace("AcceptEnv GIT_PROTOCOL", ""))


class Laptop:
    """Someone's key pair, and their clients set up to use it."""

    def __init__(self, folder: Path, kind: str = "ed25519") -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.private_key = folder / "id"
        run("ssh-keygen", "-q", "-N", "", "-t", kind, "-C", "me@my laptop", "-f", self.private_key)
        self.public_key = (folder / "id.pub").read_text()
        options = (
            "-oIdentitiesOnly=yes -oBatchMode=yes -oStrictHostKeyChecking=no -oLogLevel=error -oIdentityAgent=none"
        )
        self.ssh = f"ssh -4 -F /dev/null {options} -oUserKnownHostsFile=/dev/null -i {self.private_key}"

    def attempt(self, vcs: str, *arguments: object, cwd: Path | None = None) -> tuple[bool, str]:
        option = ["-c", f"core.sshCommand={self.ssh}"] if vcs == "git" else ["--config", f"ui.ssh={self.ssh}"]
        return attempt(vcs, *option, *arguments, cwd=cwd)

    def run(self, vcs: str, *arguments: object, cwd: Path | None = None) -> str:
        succeeded, output = self.attempt(vcs, *arguments, cwd=cwd)
        assert succeeded, f"{arguments} failed: {output}"
        return output

    def clone(self, vcs: str, url: str, path: Path, *options: str) -> Work:
        self.run(vcs, "clone", *options, url, path)
        return Work(vcs, path)

    def push(self, work: Work, url: str, *options: str) -> tuple[bool, str]:
        usual = ["--all" if work.vcs == "git" else "--new-branch"]
        return self.attempt(work.vcs, "push", url, *(options or usual), cwd=work.path)
