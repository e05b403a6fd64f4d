"""Separate API and worker processes on PostgreSQL and Redis."""

import contextlib
import multiprocessing
import statistics
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from bench import data
from bench.measure import RELEASE, Call, load, milliseconds, percentile, row, seconds, table, verdict
from support.api import Api, request
from support.installation import Installation
from support.services import Postgres, Redis, sql, until
from support.upstream import Upstream

MIRRORS = [f"mirror{number}" for number in range(200)]
SLOTS = 4
SAMPLE = 300


@contextlib.contextmanager
def installation(folder: Path) -> Iterator[Installation]:
    with contextlib.closing(Postgres(durable=True)) as postgres, contextlib.ExitStack() as cleanup:
        redis = Redis()
        cleanup.callback(redis.stop)
        settings = {"database_url": postgres.new_database(), "redis_url": redis.url, "worker_concurrency": SLOTS}
        yield cleanup.enter_context(Installation(folder, RELEASE, **settings))


@contextlib.contextmanager
def slow_upstream(upstream: Upstream) -> Iterator[str]:
    """Gives the upstream's list of refs after 500 ms.

    It stands for a server elsewhere, so it does no work and has a process of its own.
    """
    reply = request(f"{upstream.url}/info/refs?service=git-upload-pack")
    with contextlib.closing(Upstream(upstream.work)) as slow:
        slow.delay, slow.script = 0.5, [(200, {"Content-Type": reply.headers["Content-Type"]}, reply.body)] * 10_000
        process = multiprocessing.get_context("fork").Process(target=slow.hand_over())
        process.start()
        try:
            yield slow.url
        finally:
            process.kill()


def run(folder: Path) -> None:
    upstream = Upstream.new("git", folder / "upstream")
    with contextlib.closing(upstream), slow_upstream(upstream) as slow_url, installation(folder / "queue") as yard:
        table("PostgreSQL and Redis", "Work", "Measured", "Target")
        queue(yard, upstream.url, slow_url)
    templates = {vcs: data.small(vcs, folder) for vcs in ("git", "hg")}
    tenth, whole = (costs(folder / f"size{size}", size, templates) for size in (1000, 10_000))
    table("Growth", "Work", "At a tenth", "At 10,000 repositories, 5,000 users, 100,000 jobs", "Ratio", "Target")
    for work, (small, limit) in tenth.items():
        ratio = whole[work][0] / small
        row(
            work,
            milliseconds(small),
            milliseconds(whole[work][0]),
            f"{ratio:.2f}",
            verdict(f"at most {limit}", ratio <= limit),
        )


def pulls() -> list[Call]:
    return [Call("pull", {"repoid": name}, lambda result: result["job_id"]) for name in MIRRORS]


def drain(admin: Api) -> None:
    def is_idle() -> bool:
        open_jobs = admin("get_jobs", state="queued", limit=1) or admin("get_jobs", state="running", limit=1)
        return not [admin.ended(job["job_id"]) for job in open_jobs]

    until(is_idle, "the queue is empty", seconds=600)
    assert admin("get_jobs", state="failed") == []


def pick_up_times(admin: Api, count: int) -> list[float]:
    """From a job's creation to its start, on an idle worker."""
    times = []
    for _ in range(count):
        time.sleep(0.02)
        job = admin.finish("pull", repoid="idle-fork")
        assert job["state"] == "succeeded", job
        times.append(
            (datetime.fromisoformat(job["started_on"]) - datetime.fromisoformat(job["created_on"])).total_seconds()
        )
    return times


def add_idle_fork(admin: Api) -> None:
    admin("create_repo", repo_name="idle", repo_type="git")
    admin("fork_repo", repoid="idle", fork_name="idle-fork", wait=True)


def queue(yard: Installation, url: str, slow_url: str) -> None:
    admin = yard.start("api").admin
    yard.start("worker")
    add_idle_fork(admin)
    times = pick_up_times(admin, 200)
    row(
        "An idle worker starts a job: median, worst",
        f"{milliseconds(statistics.median(times))}, {milliseconds(max(times))}",
        verdict("within 50 ms", max(times) <= 0.05),
    )

    for name in MIRRORS:
        admin("create_repo", repo_name=name, repo_type="git", clone_uri=url)
    drain(admin)
    for name in MIRRORS:
        admin("update_repo", repoid=name, clone_uri=slow_url)
    reads = [Call("get_repo", {"repoid": name}, lambda repo: repo["state"] == "ready") for name in MIRRORS]
    idle = percentile(load(admin, reads, 8, duration=5), 99)

    queued: list[float] = []
    started = time.perf_counter()
    queued += load(admin, pulls())
    drain(admin)
    one = time.perf_counter() - started
    for _ in range(3):
        yard.start("worker")
    # New workers still have to open their connections, and PostgreSQL to plan their statements.
    load(admin, pulls()[: 12 * SLOTS])
    drain(admin)
    started = time.perf_counter()
    queued += load(admin, pulls())
    drain(admin)
    four = time.perf_counter() - started
    measured = f"{one:.1f} s, {four:.1f} s: {one / four:.2f} times sooner"
    row(
        f"200 pulls from a 500 ms upstream, {SLOTS} at once per worker: one worker, four",
        measured,
        verdict("3.5 times", one / four >= 3.5),
    )

    queued += load(admin, pulls())
    busy = percentile(load(admin, reads, 8, duration=5), 99)
    assert admin("get_jobs", state="running"), "the workers ran out of work"
    row(
        "A queued call, 99th percentile",
        milliseconds(percentile(queued, 99)),
        verdict("under 10 ms", percentile(queued, 99) < 0.01),
    )
    measured = f"{milliseconds(idle)}, {milliseconds(busy)}: {busy / idle:.2f} times"
    row(
        "get_repo on 8 connections, 99th percentile: idle, four workers saturated",
        measured,
        verdict("at most 3 times", busy <= 3 * idle),
    )


def costs(folder: Path, size: int, templates: dict[str, Path]) -> dict[str, tuple[float, float]]:
    """Each work's time, and the factor by which it may grow at ten times the size. No call hits the cache."""
    with installation(folder) as yard:
        admin, names, users = yard.start("api").admin, data.small_names(size), [f"user{n}" for n in range(size // 2)]
        yard.start("worker")
        data.fill(yard.root, names, templates)
        adoption = seconds(lambda: admin("rescan_repos", wait=True))
        load(admin, [Call("create_user", {"username": name, "email": f"{name}@example.com"}, bool) for name in users])
        add_idle_fork(admin)
        finished = f"""
            INSERT INTO jobs
                (method, payload, repo_id, user_id, state, turn, run_after, created_at, finished_at, outcome)
            SELECT 'repack', '{{"kind":"repack"}}', 1 + n % {size}, 2, 'succeeded', 0, 0, {time.time() * 1000:.0f},
                {time.time() * 1000:.0f}, '{{"kind":"maintained"}}' FROM generate_series(1, {10 * size}) n;
            VACUUM ANALYZE; CHECKPOINT"""
        sql(str(yard.settings["database_url"]), finished)

        def median(method: str, arguments: list[dict[str, object]]) -> float:
            return statistics.median(load(admin, [Call(method, args, bool) for args in arguments]))

        sample = names[:: size // SAMPLE][:SAMPLE]
        grants: list[dict[str, object]] = [
            {"repoid": name, "userid": user, "perm": "repository.write"}
            for name, user in zip(sample, users, strict=False)
        ]
        single = {
            "get_repo": median("get_repo", [{"repoid": name} for name in sample]),
            "get_job": median("get_job", [{"jobid": 1 + 29 * number} for number in range(SAMPLE)]),
            "get_jobs of one repository": median("get_jobs", [{"repoid": name} for name in sample]),
            "grant_user_permission": median("grant_user_permission", grants),
            "update_repo": median("update_repo", [{"repoid": name, "description": "New"} for name in sample]),
            "create_repo": median("create_repo", [{"repo_name": f"{name}-new"} for name in sample[:100]]),
            "Job pick-up": statistics.mean(pick_up_times(admin, 200)),
        }
        uncached: list[dict[str, object]] = [{"limit": 1_000_000 + number} for number in range(7)]
        listings = {
            "get_repos": median("get_repos", uncached),
            "get_users": median("get_users", uncached),
            "get_user, with every permission": median("get_user", [{"userid": user} for user in users[:7]]),
            "rescan_repos, all new": adoption,
            "rescan_repos, no change": median("rescan_repos", [{"wait": True}] * 7),
        }
        return {work: (cost, 1.5) for work, cost in single.items()} | {
            work: (cost, 10) for work, cost in listings.items()
        }
