"""Repoyard and a Kallithea, with the same data and the same calls, in turn."""

import contextlib
import os
import shutil
import statistics
import threading
import urllib.parse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bench import data
from bench.measure import RELEASE, Call, cpu_seconds, load, milliseconds, row, seconds, table, verdict
from support.api import Api
from support.installation import Installation, descendants, megabytes
from support.upstream import Upstream
from support.vcs import Work

NAMES = data.small_names(1000)
KINDS = {"git": "Git", "hg": "Mercurial"}
ROUNDS = 15


@dataclass
class Server:
    api: Api
    root: Path
    pid: int


# Does some work, and returns how many calls that took and the seconds per call.
Measurement = Callable[[Server], tuple[int, float]]


def listener(url: str) -> int:
    """The process that serves a local address."""
    port = f":{urllib.parse.urlsplit(url).port:04X}"
    lines = [line.split() for table in Path("/proc/net").glob("tcp*") for line in table.read_text().splitlines()]
    sockets = {f"socket:[{line[9]}]" for line in lines if line[1].endswith(port) and line[3] == "0A"}
    for descriptor in Path("/proc").glob("[0-9]*/fd/*"):
        with contextlib.suppress(OSError):
            if os.readlink(descriptor) in sockets:
                return int(descriptor.parts[2])
    raise SystemExit(f"no process of this user serves {url}")


def throughput(calls: list[Call], duration: float | None = 5) -> Measurement:
    def measure(server: Server) -> tuple[int, float]:
        latencies: list[float] = []
        elapsed = seconds(lambda: latencies.extend(load(server.api, calls, 8, duration)))
        return len(latencies), elapsed / len(latencies)

    return measure


def latency(calls: list[Call]) -> Measurement:
    return lambda server: (len(calls), statistics.median(load(server.api, calls)))


def after_a_change(call: Call) -> Measurement:
    """Each call follows a change, and so finds nothing in Repoyard's cache of results."""
    changes = [Call("update_user", {"userid": "reader", "firstname": f"{n}"}, bool) for n in range(ROUNDS)]
    calls = [one for change in changes for one in (change, call)]
    return lambda server: (ROUNDS, statistics.median(load(server.api, calls)[1::2]))


def clone(work: Work, folder: Path, rounds: int, server: Server) -> tuple[int, float]:
    times, head = [], work.head()
    for _ in range(rounds):
        times.append(seconds(lambda: Work.clone(work.vcs, f"{server.api.url}/large-{work.vcs}", folder / "clone")))
        assert Work(work.vcs, folder / "clone").head() == head
        shutil.rmtree(folder / "clone")
    return rounds, statistics.median(times)


def compare(
    servers: list[Server], work: str, target: float | None, measure: Measurement, as_rate: bool = False
) -> None:
    times, cpu = [], []
    for server in servers:
        os.sync()
        before = cpu_seconds(server.pid)
        calls, per_call = measure(server)
        times.append(per_call)
        cpu.append(milliseconds((cpu_seconds(server.pid) - before) / calls))
    ratio, shown = (
        times[0] / times[1],
        [f"{1 / time:,.0f} calls/s" if as_rate else milliseconds(time) for time in times],
    )
    row(work, *shown, f"{ratio:,.1f}", verdict(f"{target}", ratio >= target) if target else "", " / ".join(cpu))


def helper_memory(server: Server, work: Callable[[Server], object]) -> float:
    """The most that the server's child processes hold together during some work. Shared pages count once."""
    worker, most = threading.Thread(target=work, args=(server,)), 0.0
    worker.start()
    while worker.is_alive():
        with contextlib.suppress(OSError):
            most = max(most, sum(megabytes(pid, "Pss", "smaps_rollup") for pid in descendants(server.pid)))
    return most


def run(folder: Path, kallithea: Api, kallithea_root: Path) -> None:
    assert kallithea("get_repos") == [], "the Kallithea must be empty"
    with Installation(folder / "yard", RELEASE, dialect="kallithea-0.7") as yard, contextlib.ExitStack() as cleanup:
        process = yard.start()
        servers = [
            Server(kallithea, kallithea_root, listener(kallithea.url)),
            Server(process.admin, yard.root, process.pid),
        ]
        templates, large = (
            {vcs: data.small(vcs, folder) for vcs in KINDS},
            {vcs: data.large(vcs, folder) for vcs in KINDS},
        )
        for server in servers:
            data.fill(server.root, NAMES, templates)
            server.api("create_user", username="reader", email="reader@example.com", password="password")
        table("Beside Kallithea", "Work", "Kallithea", "Repoyard", "Ratio", "Target", "CPU per call")
        compare_database_work(servers)
        for vcs, work in large.items():
            stored, upstream = data.stored_copy(work, folder / f"large-{vcs}"), Upstream(work)
            cleanup.callback(upstream.close)
            for server in servers:
                shutil.copytree(stored, server.root / f"large-{vcs}")
                server.api("rescan_repos")
                server.api("grant_user_permission", repoid=f"large-{vcs}", userid="default", perm="repository.read")
                server.api("create_repo", repo_name=f"mirror-{vcs}", repo_type=vcs, clone_uri=upstream.url)
            compare_repository_work(servers, work, folder)

        peaks = [megabytes(server.pid, "VmHWM") for server in servers]
        row(
            "Peak memory of the server",
            *(f"{peak:.0f} MB" for peak in peaks),
            f"{peaks[0] / peaks[1]:.1f}",
            verdict("2", peaks[0] >= 2 * peaks[1]),
            "",
        )
        helpers = [
            max(helper_memory(server, partial(clone, work, folder, 2)) for work in large.values()) for server in servers
        ]
        row("Its helper processes during a clone", *(f"{peak:.0f} MB" for peak in helpers), "", "", "")


def compare_database_work(servers: list[Server]) -> None:
    adopt = Call("rescan_repos", {}, lambda result: sorted(result["added"]) == sorted(NAMES))
    compare(servers, "rescan_repos, all new", 20, latency([adopt]))
    compare(
        servers,
        "rescan_repos, no change",
        40,
        latency([Call("rescan_repos", {}, lambda result: not result["added"])] * 5),
    )

    def get_repo(name: str) -> Call:
        return Call(
            "get_repo",
            {"repoid": name},
            lambda repo: repo["repo_name"] == name and repo["last_changeset"]["revision"] == 2,
        )

    each_repo = [get_repo(name) for name in NAMES]
    compare(servers, "get_repo, 8 connections, each repository once", None, throughput(each_repo, None), as_rate=True)
    compare(servers, "get_repo, 8 connections", 100, throughput(each_repo), as_rate=True)
    user = Call("get_user", {"userid": "reader"}, lambda user: len(user["permissions"]["repositories"]) == len(NAMES))
    compare(servers, "get_user with 1,000 permissions, 8 connections", 50, throughput([user]), as_rate=True)
    compare(servers, "get_user, one call after each change", 50, after_a_change(user))
    repos = Call("get_repos", {}, lambda repos: len(repos) == len(NAMES))
    compare(servers, "get_repos", 40, latency([repos] * ROUNDS))
    compare(servers, "get_repos, after each change", 50, after_a_change(repos))


def compare_repository_work(servers: list[Server], work: Work, folder: Path) -> None:
    vcs, kind, head = work.vcs, KINDS[work.vcs], work.head()
    listing = {"repoid": f"large-{vcs}", "revision": "tip", "root_path": "/"}
    nodes = Call(
        "get_repo_nodes", listing, lambda nodes: sum(node["type"] == "file" for node in nodes) == data.LARGE_FILES
    )
    compare(servers, f"get_repo_nodes, {kind}, first call", None, latency([nodes]))
    compare(servers, f"get_repo_nodes, {kind}", 15 if vcs == "git" else 10, latency([nodes] * ROUNDS))

    forks = [f"fork-{vcs}-{number}" for number in range(ROUNDS)]
    calls = [
        Call("fork_repo", {"repoid": f"large-{vcs}", "fork_name": name}, lambda result: result["success"])
        for name in forks
    ]
    compare(servers, f"fork_repo, {kind}", 4 if vcs == "git" else 3, latency(calls))
    assert all(
        server.api("get_changeset", repoid=name, raw_id=head)["raw_id"] == head for server in servers for name in forks
    )

    pull = Call("pull", {"repoid": f"mirror-{vcs}"}, lambda result: result["msg"].startswith("Pulled from"))
    compare(servers, f"pull with nothing new, {kind}", 2, latency([pull] * ROUNDS))
    compare(servers, f"clone over HTTP, {kind}, the first", None, partial(clone, work, folder, 1))
    compare(servers, f"clone over HTTP, {kind}", 1.2, partial(clone, work, folder, 9))
