"""What `repoyard serve` takes: memory when idle and under a large transfer, and time on a long history."""

import os
import shutil
import statistics
import time
from pathlib import Path

from bench import data
from bench.measure import RELEASE, Call, load, milliseconds, row, seconds, table, verdict
from support.api import Api
from support.installation import Installation
from support.vcs import Work

COMMITS = 100_000


def run(folder: Path) -> None:
    table("One process on SQLite", "Work", "Measured", "Target")
    with Installation(folder / "idle", RELEASE) as yard:
        server = yard.start()
        time.sleep(6)
        row("Memory when idle", f"{server.memory():.0f} MB", verdict("under 40 MB", server.memory() < 40))
        long_history(server.admin, yard.root, folder)
    for vcs, kind in [("git", "Git"), ("hg", "Mercurial")]:
        growth = large_transfer(vcs, folder / vcs)
        row(f"Memory added by a 500 MB push and clone, {kind}", f"{growth:.1f} MB", verdict("under 50 MB", growth < 50))


def long_history(admin: Api, root: Path, folder: Path) -> None:
    data.long_history(root / "long", COMMITS)
    row(
        "Adopting a Git history of 100,000 commits", milliseconds(seconds(lambda: admin("rescan_repos", wait=True))), ""
    )

    def get_changeset(number: int) -> Call:
        return Call("get_changeset", {"repoid": "long", "raw_id": number}, lambda found: found["revision"] == number)

    calls = map(get_changeset, range(1, COMMITS, 997))
    row("get_changeset by number on it", milliseconds(statistics.median(load(admin, calls))), "no walk")
    work = Work.clone("git", root / "long", folder / "long")
    work.commit()
    row(
        "A push to it, with the new `last_changeset`",
        milliseconds(seconds(lambda: work.push(admin.remote("long")))),
        "",
    )
    assert admin("get_repo", repoid="long")["last_changeset"]["revision"] == COMMITS


def large_transfer(vcs: str, folder: Path) -> float:
    with Installation(folder, RELEASE) as yard:
        server, work = yard.start(), Work.new(vcs, folder / "work")
        server.admin("create_repo", repo_name="large", repo_type=vcs)
        if vcs == "git":
            # Random data has no deltas, and the client would search for minutes.
            work("config", "pack.window", "0")
        work.commit({f"part{number}.bin": os.urandom(10 << 20) for number in range(50)})
        before = server.memory()
        assert work.push(server.admin.remote("large"))[0]
        assert Work.clone(vcs, server.admin.remote("large"), folder / "clone").head() == work.head()
        growth = server.memory("VmHWM") - before
    shutil.rmtree(folder)
    return growth
