"""Repositories to measure with."""

import shutil
from pathlib import Path

from support.vcs import Work, run

LARGE_FILES = 2000


def stored_copy(work: Work, path: Path) -> Path:
    """A repository as a server keeps it: no checkout, and Git's objects in a pack."""
    run(
        work.vcs,
        "clone",
        *(["--bare", "--no-local"] if work.vcs == "git" else ["-U", "--pull"]),
        work.path,
        path,
    )
    return path


def small(vcs: str, folder: Path) -> Path:
    work = Work.new(vcs, folder / f"small-{vcs}-work")
    for number in range(3):
        work.commit({f"src/file{number}.c": f"int value{number};\n" * 20})
    return stored_copy(work, folder / f"small-{vcs}")


def large(vcs: str, folder: Path) -> Work:
    work = Work.new(vcs, folder / f"large-{vcs}-work")
    work.commit({f"dir{n % 40}/file{n}.txt": f"Line of file {n}\n" * 30 for n in range(LARGE_FILES)})
    return work


def small_names(count: int) -> list[str]:
    return [f"group{number % 20}/{['git', 'hg'][number // 20 % 2]}{number}" for number in range(count)]


def fill(root: Path, names: list[str], templates: dict[str, Path]) -> None:
    for name in names:
        shutil.copytree(templates["git" if "/git" in name else "hg"], root / name)


def long_history(path: Path, commits: int) -> None:
    run("git", "init", "--bare", "-b", "main", path)
    commit = "commit refs/heads/main\ncommitter A <a@example.com> {} +0000\ndata 6\nChange\n\n"
    run(
        "git",
        "fast-import",
        "--quiet",
        cwd=path,
        stdin="".join(commit.format(1_500_000_000 + n) for n in range(commits)).encode(),
    )
