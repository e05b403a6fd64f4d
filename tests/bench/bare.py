"""Repoyard and the bare tools on large repositories, in turn."""

import contextlib
import itertools
import os
import shutil
import socket
import statistics
import subprocess
import urllib.parse
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import histories
from bench.measure import RELEASE, milliseconds, row, seconds, table, verdict
from support.api import Api
from support.installation import Installation
from support.services import free_port, is_listening, until
from support.vcs import ENVIRONMENT, Work
from support.vcs import run as call

COMMITS = 15_000
TAGS = 20_000
CHANGESETS = 3000
# Prepares one round, does it, and returns the seconds of the part that counts.
Round = Callable[[], float]


@contextlib.contextmanager
def serving(*command: object) -> Iterator[int]:
    """Runs a server whose last argument takes the port."""
    port = free_port()
    words = [str(word) for word in command]
    server = subprocess.Popen(
        [*words[:-1], f"{words[-1]}={port}"], env=ENVIRONMENT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        until(lambda: is_listening(port), f"{words[0]} answers")
        yield port
    finally:
        server.terminate()
        server.wait()


def discard_pack(address: str, request: bytes) -> None:
    """Sends a whole request for a pack, and reads the answer as fast as it comes."""
    parts = urllib.parse.urlsplit(address)
    with socket.create_connection((parts.hostname, parts.port)) as connection:
        connection.sendall(request)
        buffer, length = bytearray(1 << 20), 0
        while received := connection.recv_into(buffer):
            length += received
    assert length > 500_000, length


def packet(line: str) -> str:
    return f"{len(line) + 4:04x}{line}"


class Bench:
    def __init__(self, folder: Path, admin: Api, daemon: str) -> None:
        self.folder, self.admin, self.daemon = folder, admin, daemon
        self.names = (f"copy{number}" for number in itertools.count())
        admin("create_user", username="pusher", email="pusher@example.com", password="a password", admin=True)

    def settle(self) -> None:
        """Lets upkeep and the disk finish, so that neither side pays for the other."""
        until(
            lambda: not any(self.admin("get_jobs", state=state) for state in ("queued", "running")), "upkeep ends", 600
        )
        os.sync()

    def medians(self, rounds: int, *sides: Round) -> list[float]:
        times: list[list[float]] = [[] for _ in sides]
        for _ in range(rounds):
            for side, own in zip(sides, times, strict=True):
                self.settle()
                own.append(side())
        return [statistics.median(own) for own in times]

    def mirror(self, url: str, vcs: str = "git") -> str:
        name = next(self.names)
        self.admin("create_repo", repo_name=name, repo_type=vcs, clone_uri=url, wait=True)
        return name

    def clone(self, vcs: str, *arguments: str) -> float:
        taken = seconds(lambda: call(vcs, "clone", "-q", *arguments, self.folder / "clone"))
        shutil.rmtree(self.folder / "clone")
        return taken

    def first_mirror(self, url: str, vcs: str = "git") -> list[float]:
        flag = "--mirror" if vcs == "git" else "-U"
        return self.medians(5, lambda: self.clone(vcs, flag, url), lambda: seconds(lambda: self.mirror(url, vcs)))

    def pull(self, source: Path) -> list[float]:
        url = f"{self.daemon}/{source.name}"
        name, copy = self.mirror(url), self.folder / next(self.names)
        call("git", "clone", "--mirror", url, copy)

        def bare() -> float:
            histories.add_commit(source)
            return seconds(lambda: call("git", "fetch", "-q", "--prune", cwd=copy))

        times = self.medians(15, bare, lambda: seconds(lambda: self.admin("pull", repoid=name, wait=True)))
        assert self.admin.tip(name) == call("git", "rev-parse", "main", cwd=source)
        return times

    def push(self, source: Path) -> list[float]:
        url = f"{self.daemon}/{source.name}"
        name, work = self.mirror(url), Work.clone("git", source, self.folder / next(self.names))
        self.admin("update_repo", repoid=name, clone_uri=None)
        ours = Api(self.admin.url, "a password", "pusher").remote(name)

        def bare() -> float:
            work.commit()
            return seconds(lambda: work("push", "-q", url, "main"))

        times = self.medians(15, bare, lambda: seconds(lambda: work("push", "-q", ours, "main")))
        assert self.admin.tip(name) == work.head()
        return times

    def serve(self, source: Path, clients: int, is_new: bool) -> list[float]:
        """With `is_new`, each round's request is one that was not made before."""
        name = self.mirror(f"{self.daemon}/{source.name}")
        want = packet(f"want {self.admin.tip(name)}\n")

        def fetch() -> str:
            agent = packet(f"agent={next(self.names) if is_new else 'bench'}")
            arguments = packet("ofs-delta") + packet("no-progress") + want + packet("done")
            return f"{packet('command=fetch')}{agent}0001{arguments}0000"

        def at_once(address: str, request: str) -> float:
            with ThreadPoolExecutor(clients) as pool:
                return seconds(lambda: list(pool.map(discard_pack, [address] * clients, [request.encode()] * clients)))

        def bare() -> float:
            return at_once(
                self.daemon, packet(f"git-upload-pack /{source.name}\0host=h\0\0version=2\0") + fetch() + "0000"
            )

        def ours() -> float:
            body = fetch()
            head = f"POST /{name}/git-upload-pack HTTP/1.1\r\nHost: h\r\nGit-Protocol: version=2\r\nConnection: close"
            return at_once(self.admin.url, f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}")

        return self.medians(9, bare, ours)


def compare(work: str, target: float, times: list[float]) -> None:
    ratio = times[1] / times[0]
    row(work, *map(milliseconds, times), f"{ratio:.2f}", verdict(f"{target}", ratio <= target))


def run(folder: Path) -> None:
    sources = folder / "sources"
    plain, tagged = histories.git(sources / "plain", COMMITS), histories.git(sources / "tagged", COMMITS, TAGS)
    tenth = histories.git(sources / "tenth", COMMITS // 10, TAGS // 10)
    mercurial = histories.hg(sources / "hg", CHANGESETS)
    daemon = ["git", "daemon", "--export-all", "--enable=receive-pack", f"--base-path={sources}", "--listen=127.0.0.1"]
    with (
        Installation(folder / "yard", RELEASE) as yard,
        serving(*daemon, "--port") as git_port,
        serving("hg", "serve", "-R", mercurial, "-a", "127.0.0.1", "--port") as hg_port,
    ):
        bench = Bench(folder, yard.start().admin, f"git://127.0.0.1:{git_port}")
        table("Beside the bare tools", "Work", "Bare", "Repoyard", "Ratio", "At most")
        large = {"First mirror": bench.first_mirror(f"{bench.daemon}/tagged"), "Pull of one commit": bench.pull(tagged)}
        for work, times in large.items():
            compare(f"{work}, 20,000 tags", 2, times)
        compare("Serving 16 equal clones at once, not asked for before", 0.5, bench.serve(plain, 16, is_new=True))
        compare("Serving a full clone, repeated", 1, bench.serve(plain, 1, is_new=False))
        compare("Serving a full clone, the first", 1.3, bench.serve(plain, 1, is_new=True))
        compare("First mirror, Git", 1.3, bench.first_mirror(f"{bench.daemon}/plain"))
        compare("Pull of one commit", 1.3, bench.pull(plain))
        compare("Push of one commit, by password", 1.3, bench.push(plain))
        compare_mercurial(bench, f"http://127.0.0.1:{hg_port}")

        table("Ten times the refs and commits", "Work", "At a tenth", "At 20,000 tags", "Ratio", "At most")
        small = [bench.first_mirror(f"{bench.daemon}/tenth"), bench.pull(tenth)]
        for (work, times), few in zip(large.items(), small, strict=True):
            compare(work, 10, [few[1], times[1]])
        compare("Push of one commit", 10, [bench.push(source)[1] for source in (tenth, tagged)])
        compare("Serving a full clone, the first", 10, [bench.serve(source, 1, True)[1] for source in (tenth, tagged)])


def compare_mercurial(bench: Bench, url: str) -> None:
    compare("First mirror, Mercurial", 1.3, bench.first_mirror(url, "hg"))
    ours = f"{bench.admin.url}/{bench.mirror(url, 'hg')}"
    times = bench.medians(5, lambda: bench.clone("hg", "-U", "--stream", url), lambda: bench.clone("hg", "-U", ours))
    compare("Plain `hg clone -U`, beside `--stream`", 1.2, times)
