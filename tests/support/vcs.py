"""The stock `git` and `hg` clients."""

import os
import subprocess
from collections.abc import Mapping
from pathlib import Path

AUTHOR = "Test Author <author@example.com>"
ENVIRONMENT = {
    "PATH": os.environ["PATH"],
    "LC_ALL": "C.UTF-8",
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_CONFIG_GLOBAL": "/dev/null",
    "GIT_TERMINAL_PROMPT": "0",
    "GIT_AUTHOR_NAME": "Test Author",
    "GIT_AUTHOR_EMAIL": "author@example.com",
    "GIT_COMMITTER_NAME": "Test Author",
    "GIT_COMMITTER_EMAIL": "author@example.com",
    "HGRCPATH": "",
    "HGPLAIN": "1",
    "HGUSER": AUTHOR,
}


def attempt(*command: object, cwd: Path | None = None, stdin: bytes = b"", **variables: str) -> tuple[bool, str]:
    """Whether the command succeeded, and all that it printed."""
    words = [str(word) for word in command]
    options = {**ENVIRONMENT, **variables}
    done = subprocess.run(words, cwd=cwd, env=options, input=stdin, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    return done.returncode == 0, done.stdout.decode(errors="replace").strip()


def run(*command: object, cwd: Path | None = None, stdin: bytes = b"", **variables: str) -> str:
    succeeded, output = attempt(*command, cwd=cwd, stdin=stdin, **variables)
    assert succeeded, f"{command} failed: {output}"
    return output


def verify(vcs: str, path: Path) -> None:
    run(*(["git", "--git-dir=.", "fsck", "--full"] if vcs == "git" else ["hg", "verify", "-R", "."]), cwd=path)


class Work:
    """A working copy."""

    def __init__(self, vcs: str, path: Path) -> None:
        self.vcs, self.path, self._commits = vcs, path, 0
        self.branch = "main" if vcs == "git" else "default"

    @classmethod
    def new(cls, vcs: str, path: Path) -> "Work":
        run(vcs, "init", *(["-b", "main"] if vcs == "git" else []), path)
        return cls(vcs, path)

    @classmethod
    def clone(cls, vcs: str, source: object, path: Path, *options: str) -> "Work":
        run(vcs, "clone", *options, source, path)
        return cls(vcs, path)

    def __call__(self, *arguments: object, stdin: bytes = b"", **variables: str) -> str:
        return run(self.vcs, *arguments, cwd=self.path, stdin=stdin, **variables)

    def attempt(self, *arguments: object) -> tuple[bool, str]:
        return attempt(self.vcs, *arguments, cwd=self.path)

    def commit(self, files: Mapping[str, str | bytes] | None = None, message: str = "Change") -> str:
        """Commits the given files, or some change, along with whatever else has changed."""
        self._commits += 1
        default = {"counter.txt": f"{self.path} {self._commits}\n"}
        for name, content in (default if files is None else files).items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        if self.vcs == "git":
            self("add", "--all")
        self("commit", *(["--addremove"] if self.vcs == "hg" else []), "-m", message)
        return self.head()

    def head(self) -> str:
        return self("rev-parse", "HEAD") if self.vcs == "git" else self("log", "-r", ".", "-T", "{node}")

    def push(self, url: str) -> tuple[bool, str]:
        return self.attempt("push", url, "--all" if self.vcs == "git" else "--new-branch")

    def pull(self, url: str) -> tuple[bool, str]:
        return self.attempt("fetch" if self.vcs == "git" else "pull", url)

    def files(self) -> dict[str, tuple[str, bytes]]:
        return snapshot(self.path)


def snapshot(top: Path) -> dict[str, tuple[str, bytes]]:
    """The kind and content of every file and link."""
    found = {}
    for path in top.rglob("*"):
        name = path.relative_to(top)
        if path.is_symlink() and name.parts[0] != ".hg":
            found[str(name)] = ("link", os.fsencode(path.readlink()))
        elif path.is_file() and name.parts[0] not in (".git", ".hg"):
            found[str(name)] = ("program" if path.stat().st_mode & 0o100 else "file", path.read_bytes())
    return found
