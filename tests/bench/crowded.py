"""Many short jobs with a distant database, and many long listings at once."""

import contextlib
import json
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

from bench.measure import Call, load, milliseconds, row, seconds, table, verdict
from bench.scaled import drain, installation
from support.api import Api, request
from support.installation import Installation
from support.relay import Relay
from support.services import sql, until

PULLS = 240
ROUND_TRIP = 0.004


def run(folder: Path) -> None:
    table("Under load", "Work", "Measured", "Target")
    with installation(folder / "short") as yard, distant(yard.database) as database:
        short_jobs(yard, database)
    for repositories, callers in ((20_000, 30), (100_000, 20)):
        with installation(folder / f"listings{repositories}") as yard:
            listings(yard, repositories, callers)


@contextlib.contextmanager
def distant(database: str) -> Iterator[str]:
    """The relay has a process of its own, so that this program's work does not add to the delay."""
    context = multiprocessing.get_context("fork")
    address = context.SimpleQueue()

    def relay() -> None:
        address.put(Relay(urlsplit(database).port or 0, ROUND_TRIP).before(database))
        time.sleep(3600)

    process = context.Process(target=relay)
    process.start()
    try:
        yield address.get()
    finally:
        process.kill()


def short_jobs(yard: Installation, distant_database: str) -> None:
    admin = yard.start("api").admin
    names = [f"fork{number}" for number in range(PULLS)]
    admin("create_repo", repo_name="parent", repo_type="git")
    load(admin, [Call("fork_repo", {"repoid": "parent", "fork_name": name}, bool) for name in names])

    def pull_all() -> None:
        load(admin, [Call("pull", {"repoid": name}, bool) for name in names], connections=4)
        drain(admin)

    times = []
    for new_workers in (1, 3):
        for _ in range(new_workers):
            yard.start("worker", database_url=distant_database, worker_concurrency=2)
        drain(admin)
        # New workers still have to open their connections and prepare their statements.
        pull_all()
        times.append(seconds(pull_all))
    one, four = times
    row(
        f"{PULLS} empty pulls, PostgreSQL {ROUND_TRIP * 1000:.0f} ms away, 2 at once per worker: one worker, four",
        f"{one:.1f} s, {four:.1f} s: {one / four:.2f} times sooner",
        verdict("3.5 times", one / four >= 3.5),
    )


def listings(yard: Installation, repositories: int, callers: int) -> None:
    server = yard.start("api")
    admin = server.admin
    users = [admin.add_user(f"user{number}") for number in range(callers)]
    fill = f"""
        INSERT INTO repos (name, name_key, state, vcs, owner_id, description, created_at)
        SELECT 'r' || n, 'r' || n, 'ready', 'git', 2, '', 1 FROM generate_series(1, {repositories}) n;
        INSERT INTO repo_grants (object_id, user_id, level) SELECT id, 1, 1 FROM repos; VACUUM ANALYZE; CHECKPOINT"""
    sql(yard.database, fill)
    until(lambda: request(f"{admin.url}/readyz").status == 200, "the server is ready")

    def list_all(user: Api) -> None:
        body = json.dumps({"id": 1, "api_key": user.key, "method": "get_repos", "args": {}})
        assert request(f"{user.url}/_admin/api", "POST", body).body.count(b'"repo_id"') == repositories

    small: list[float] = []
    with ThreadPoolExecutor(callers) as pool:
        started, running = time.perf_counter(), [pool.submit(list_all, user) for user in users]
        while not all(listing.done() for listing in running):
            small += load(admin, [Call("get_repo", {"repoid": f"r{len(small) + 1}"}, bool)])
            assert request(f"{admin.url}/readyz").status == 200
            time.sleep(0.02)
        took = time.perf_counter() - started
        for listing in running:
            listing.result()
    memory = server.memory("VmHWM")
    row(
        f"{callers} get_repos at once on {repositories:,} repositories: all, slowest get_repo, peak memory",
        f"{took:.1f} s, {milliseconds(max(small))}, {memory:.0f} MB",
        verdict("250 ms, 300 MB", max(small) < 0.25 and memory < 300),
    )
