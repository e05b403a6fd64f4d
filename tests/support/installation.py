"""Repoyard's own processes."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path
from typing import Any

from support.api import Api
from support.services import until

PROJECT = Path(__file__).resolve().parents[2]
TARGET = PROJECT / os.environ.get("CARGO_TARGET_DIR", "target")
ADMIN_KEY = "TheAdminKeyOfThisTestInstallation0000000"
COMMANDS = {"serve": ["repoyard", "serve"], "api": ["repoyard-api"], "worker": ["repoyard-worker"]}


class Process:
    def __init__(self, popen: "subprocess.Popen[bytes]", log_file: Path) -> None:
        self.popen, self.pid, self.log_file, self.url = popen, popen.pid, log_file, ""

    @property
    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    @property
    def admin(self) -> Api:
        return Api(self.url, ADMIN_KEY)

    def wait_until_ready(self, role: str) -> "Process":
        def is_ready() -> bool:
            assert self.popen.poll() is None, self.log
            return (role == "worker" or " is at " in self.log) and (role == "api" or "worker is ready" in self.log)

        until(is_ready, f"{role} has started")
        if found := re.search(r" is at (\S+)/", self.log):
            self.url = found[1]
        return self

    def stop(self, how: int = signal.SIGTERM) -> int:
        self.popen.send_signal(how)
        return self.popen.wait(90)

    def freeze(self) -> None:
        self.popen.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.popen.send_signal(signal.SIGCONT)

    def memory(self, field: str = "VmRSS") -> float:
        return megabytes(self.pid, field)


def megabytes(pid: int, field: str, file: str = "status") -> float:
    found = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/{file}").read_text())
    return int(found[1]) / 1024 if found else 0


def descendants(pid: int) -> dict[int, str]:
    """The command line of every living process below `pid`."""
    parents, commands = {}, {}
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            state, parent = (folder / "stat").read_text().rsplit(") ", 1)[1].split()[:2]
            if state != "Z":
                commands[int(folder.name)] = (folder / "cmdline").read_text(errors="replace").replace("\0", " ")
                parents[int(folder.name)] = int(parent)
    found = {pid}
    while more := {child for child, parent in parents.items() if parent in found} - found:
        found |= more
    return {child: commands[child] for child in found - {pid}}


class Installation:
    """One database and root, and any number of processes on them."""

    def __init__(self, folder: Path, binaries: Path = TARGET / "debug", /, **settings: object) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.binaries = folder, binaries
        self.processes: list[Process] = []
        self.settings: dict[str, object] = {
            "listen": "127.0.0.1:0",
            "data_dir": folder / "data",
            "repo_root": folder / "root",
            "admin_key": ADMIN_KEY,
            "upstream_allow": "127.0.0.1",
            "webhook_allow": "127.0.0.1",
            "retry_seconds": 0.1,
            "drain_seconds": 1,
            **settings,
        }
        self.root = Path(str(self.settings["repo_root"]))
        self.search_path = os.environ["PATH"]
        self.popen_options: dict[str, Any] = {}
        self.wrapper: list[str] = []

    @property
    def database(self) -> str:
        return str(self.settings["database_url"])

    def environment(self, **overrides: object) -> dict[str, str]:
        settings = {name: value for name, value in {**self.settings, **overrides}.items() if value is not None}
        variables = {f"REPOYARD_{name.upper()}": str(value) for name, value in settings.items()}
        return {"PATH": self.search_path, "HOME": str(self.folder), **variables}

    def launch(self, role: str = "serve", **overrides: object) -> Process:
        name, *arguments = COMMANDS[role]
        log_file = self.folder / f"{role}-{len(self.processes)}.log"
        command, environment = [*self.wrapper, str(self.binaries / name), *arguments], self.environment(**overrides)
        with open(log_file, "wb") as log:
            options = {"cwd": self.folder, "env": environment, "stdout": log, "stderr": log, **self.popen_options}
            self.processes.append(Process(subprocess.Popen(command, **options), log_file))
        return self.processes[-1]

    def start(self, role: str = "serve", **overrides: object) -> Process:
        return self.launch(role, **overrides).wait_until_ready(role)

    def command(self, *arguments: object, **overrides: object) -> "subprocess.CompletedProcess[str]":
        """Runs `repoyard` to its end."""
        command, environment = list(map(str, [self.binaries / "repoyard", *arguments])), self.environment(**overrides)
        return subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True, timeout=120)

    def journals(self) -> list[Path]:
        return list(self.root.glob(".repoyard/moves/*.json"))

    def busy_children(self) -> list[str]:
        """The `git` and `hg` processes at work in the root, also those whose parent has died."""
        found = []
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if (folder / "cwd").readlink().is_relative_to(self.root):
                    found.append((folder / "cmdline").read_text(errors="replace").replace("\0", " "))
        return found

    def staged(self) -> list[Path]:
        return list((self.root / ".repoyard/staging").iterdir())

    def wait_until_clean(self) -> None:
        until(lambda: not self.busy_children() and not self.staged(), "no child process or staging data is left")

    def close(self) -> None:
        for process in self.processes:
            process.stop(signal.SIGKILL)

    def __enter__(self) -> "Installation":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
