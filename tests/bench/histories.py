"""Large histories, made without a checkout."""

import random
from pathlib import Path

from support.vcs import run

FILES = 3000


def git(path: Path, commits: int, tags: int = 0) -> Path:
    """Each commit edits 3 of the files. The result is tuned as an expert would for serving."""
    chance = random.Random(1)
    files = [[f"line {line} of file {number}\n" for line in range(20)] for number in range(FILES)]
    stream = []
    for number in range(commits):
        stream.append(f"commit refs/heads/main\nmark :{number + 1}\n")
        stream.append(f"committer A <a@example.com> {1_500_000_000 + number} +0000\ndata 6\nChange\n")
        for index in chance.sample(range(FILES), 3) if number else range(FILES):
            files[index][chance.randrange(20)] = f"changed by commit {number}\n"
            text = "".join(files[index])
            stream.append(f"M 100644 inline dir{index % 50}/file{index}.txt\ndata {len(text)}\n{text}\n")
    stream.extend(f"reset refs/tags/v{number}\nfrom :{number * commits // tags + 1}\n" for number in range(tags))
    run("git", "init", "--bare", "-b", "main", path)
    run("git", "fast-import", "--quiet", cwd=path, stdin="".join(stream).encode())
    run("git", "repack", "-adfbq", cwd=path)
    run("git", "commit-graph", "write", "--reachable", cwd=path)
    run("git", "pack-refs", "--all", cwd=path)
    return path


def add_commit(path: Path) -> str:
    """Puts a commit that changes one file on top of `main`, and returns it."""
    text = f"{random.random()}\n"
    commit = "commit refs/heads/main\ncommitter A <a@example.com> 1600000000 +0000\ndata 6\nChange\n"
    change = f"from refs/heads/main^0\nM 100644 inline dir0/file0.txt\ndata {len(text)}\n{text}\n"
    run("git", "fast-import", "--quiet", cwd=path, stdin=(commit + change).encode())
    return run("git", "rev-parse", "main", cwd=path)


def hg(path: Path, changesets: int) -> Path:
    """Each changeset adds a file."""
    run("hg", "init", path)
    run("hg", "debugbuilddag", "--new-file", f"+{changesets}", cwd=path)
    return path
