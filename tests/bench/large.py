"""A file of 2 GB goes up and down through Git LFS's transfers, and comes down from nginx in turn."""

import contextlib
import functools
import getpass
import hashlib
import os
import statistics
import subprocess
from collections.abc import Iterator
from pathlib import Path

from bench.measure import RELEASE, row, seconds, table, verdict
from support.installation import Installation
from support.services import free_port, is_listening, program, until
from support.vcs import run as command

SIZE = 2 << 30
ROUNDS = 7


def write_noise(file: Path) -> str:
    digest = hashlib.sha256()
    with open(file, "wb") as opened:
        for _ in range(SIZE >> 24):
            piece = os.urandom(1 << 24)
            digest.update(piece)
            opened.write(piece)
    return digest.hexdigest()


@contextlib.contextmanager
def nginx(folder: Path, root: Path) -> Iterator[str]:
    port = free_port()
    spools = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    server = f"server {{ listen 127.0.0.1:{port}; root {root}; }}"
    settings = f"user {getpass.getuser()}; daemon off; pid {folder}/nginx.pid; events {{}}"
    (folder / "nginx.conf").write_text(f"{settings} http {{ sendfile on; access_log off; {spools} {server} }}")
    with subprocess.Popen([program("nginx"), "-c", str(folder / "nginx.conf"), "-e", "stderr"]) as process:
        try:
            until(lambda: is_listening(port), "nginx answers")
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


def curl(*arguments: object) -> str:
    return command("curl", "--silent", "--show-error", "--fail", *arguments)


def download(url: str) -> None:
    assert curl("--output", "/dev/null", "--write-out", "%{size_download}", url) == str(SIZE)


def speed(duration: float) -> str:
    return f"{SIZE / duration / 1e6:,.0f} MB/s"


def run(folder: Path) -> None:
    table("A large file of 2 GB", "Work", "Measured", "Target")
    with Installation(folder / "yard", RELEASE) as yard:
        server = yard.start()
        server.admin("create_repo", repo_name="r", repo_type="git", private=True)
        name = write_noise(folder / "file")
        url = f"{server.admin.remote('r')}.git/info/lfs/objects/{name}"
        before = server.memory()
        row("Upload, checked and flushed", speed(seconds(lambda: curl("--upload-file", folder / "file", url))), "")
        (folder / "file").unlink()
        assert command("sh", "-c", 'curl --silent "$0" | sha256sum', url).startswith(name)
        with nginx(folder, yard.root / "r/lfs/objects" / name[:2] / name[2:4]) as plain:
            sides = [functools.partial(download, address) for address in (f"{plain}/{name}", url)]
            rounds = [[seconds(side) for side in sides] for _ in range(ROUNDS)]
        theirs, ours = map(statistics.median, zip(*rounds, strict=True))
        share = f"{speed(theirs)}, {speed(ours)}: {theirs / ours:.2f}"
        row("Download: nginx with `sendfile`, Repoyard", share, verdict("at least 0.8", theirs / ours >= 0.8))
        added = server.memory("VmHWM") - before
        row("Memory added by all of it", f"{added:.1f} MB", verdict("under 20 MB", added < 20))
