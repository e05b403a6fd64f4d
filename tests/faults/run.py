"""Drives the cluster, then checks what must hold whatever failed."""

import contextlib
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from faults.bystander import Bystander
from faults.cluster import Cluster
from faults.mischief import Mischief
from faults.workload import RACES, Workload
from support.api import Json
from support.receiver import Receiver
from support.services import until
from support.upstream import Upstream
from support.vcs import verify


@dataclass
class Size:
    """The run goes on until it has had both."""

    jobs: int
    faults: int


SHORT, LONG = Size(jobs=100, faults=12), Size(jobs=5000, faults=300)

# The database itself notes every write to a job that has ended, whatever the programs believe they did.
WITNESS = """
    CREATE TABLE late_writes (job BIGINT, was TEXT, became TEXT);
    CREATE FUNCTION witness() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN INSERT INTO late_writes VALUES (OLD.id, OLD.state, NEW.state); RETURN NEW; END $$;
    CREATE TRIGGER witness AFTER UPDATE ON jobs FOR EACH ROW
        WHEN (OLD.finished_at IS NOT NULL) EXECUTE FUNCTION witness();
"""


def fault_run(folder: Path, binaries: Path, size: Size, seed: int) -> dict[str, Json]:
    """Returns the run's figures. The seed fixes the choices, though not the timing between processes."""
    chance, started = random.Random(seed), time.monotonic()
    with contextlib.ExitStack() as cleanup:
        cluster = Cluster(folder / "yard", binaries, cleanup)
        cluster.rows(WITNESS)
        upstreams = [
            cleanup.enter_context(contextlib.closing(Upstream.new(vcs, folder / vcs))) for vcs in ("git", "hg")
        ]
        for upstream in upstreams:
            upstream.delay = 0.05
        receiver = cleanup.enter_context(contextlib.closing(Receiver()))
        workload, faults = Workload(cluster, upstreams, folder, receiver), Counter[str]()

        bystander = Bystander(cluster, folder)
        mischief = Mischief(cluster, bystander)
        with ThreadPoolExecutor() as pool:
            tasks = [workload.make_calls, workload.make_calls, workload.commit_and_push]
            running = [pool.submit(task, random.Random(chance.random())) for task in tasks]
            try:
                while faults.total() < size.faults or len(workload.accepted) < size.jobs:
                    for fault in chance.sample(mischief.faults, len(mischief.faults)):
                        time.sleep(chance.uniform(0.2, 1))
                        fault(chance)
                        faults[fault.__name__] += 1
                    assert faults.total() < 5 * size.faults, "the jobs do not get on"
                    if any(task.done() for task in running):
                        break
            finally:
                workload.stop.set()
            for task in running:
                task.result()

        figures = check_jobs(cluster, workload) | check_listeners(cluster, workload)
        figures |= check_repositories(cluster, workload)
        figures["longest_wait_of_others"] = bystander.longest
        return {"seed": seed, "seconds": round(time.monotonic() - started), "faults": dict(faults), **figures}


def check_jobs(cluster: Cluster, workload: Workload) -> dict[str, Json]:
    rows = cluster.rows
    until(lambda: not rows("SELECT id FROM jobs WHERE finished_at IS NULL"), "every job has ended", seconds=90)
    assert not (late := rows("SELECT * FROM late_writes")), f"jobs were written to after they had ended: {late[:5]}"
    twice = rows(
        "SELECT details::json->>'job_id' FROM audit_log WHERE action = 'job_succeeded' GROUP BY 1 HAVING COUNT(*) > 1"
    )
    assert not twice, f"jobs took effect twice: {twice}"
    assert {job for (job,) in rows("SELECT id FROM jobs WHERE user_id > 0")} == workload.accepted, (
        "jobs were lost or made twice"
    )
    # A push mirror's target suffers the faults too; `check_listeners` sees that it catches up.
    failures = rows("SELECT error_code, method, error FROM jobs WHERE state = 'failed' AND method <> 'push_to_mirrors'")
    # A pull is forbidden once its fork's parent has been deleted.
    assert not (odd := [row for row in failures if row[0] not in {*RACES, "forbidden"}]), (
        f"faults failed jobs: {odd[:5]}"
    )

    def counts(column: str) -> dict[str, int]:
        return {name: int(count) for name, count in rows(f"SELECT {column}, COUNT(*) FROM jobs GROUP BY 1 ORDER BY 1")}

    rescued = int(rows("SELECT COUNT(*) FROM jobs WHERE rescues > 0")[0][0])
    return {"accepted": len(workload.accepted), "kinds": counts("method"), "ends": counts("state"), "rescued": rescued}


def check_listeners(cluster: Cluster, workload: Workload) -> dict[str, Json]:
    admin, requests = cluster.apis[0].process.admin, workload.receiver.requests
    until(lambda: workload.acknowledged_heads <= {one.json["after"] for one in requests}, "every push was delivered")
    until(lambda: not cluster.rows("SELECT id FROM push_mirrors WHERE sent < changes"), "push mirrors catch up", 240)
    for vcs in ("git", "hg"):
        source, copy = (admin("get_repo_refs", repoid=f"{name}-{vcs}") for name in ("pushed", "copy"))
        assert source == copy, f"the push mirror differs from its source: {source}, {copy}"
    return {"pushes": len(workload.acknowledged_heads), "deliveries": len(requests)}


def check_repositories(cluster: Cluster, workload: Workload) -> dict[str, Json]:
    admin, root = cluster.apis[0].process.admin, cluster.yard.root
    until(
        lambda: not cluster.rows("SELECT id FROM repos WHERE tip_doubted_at IS NOT NULL AND state = 'ready'"),
        "pushes are settled",
    )
    cluster.yard.wait_until_clean()
    until(lambda: not cluster.yard.journals(), "every move is settled")
    assert cluster.rows("SELECT older_than_root FROM installation") == [["0"]], "commits were taken for lost"
    scan = admin("rescan_repos", dry_run=True, wait=True)
    assert scan["added"] == scan["missing"] == scan["skipped"] == [], f"database and disk disagree: {scan}"
    trash = {str(repo["repo_id"]): repo["repo_type"] for repo in admin("get_deleted_repos")}
    assert set(trash) == {path.name for path in (root / ".repoyard/trash").iterdir()}, "the trash and its list disagree"
    for name, vcs in trash.items():
        verify(vcs, root / ".repoyard/trash" / name)

    repos, heads = admin("get_repos"), {upstream.url: upstream.work.head() for upstream in workload.upstreams}
    for repo in repos:
        name = repo["repo_name"]
        assert repo["state"] == "ready", repo
        verify(repo["repo_type"], root / name)
        stored = [repo["last_changeset"]] if repo["last_changeset"]["revision"] >= 0 else []
        assert stored == admin("get_changesets", repoid=name, start="tip"), name
        if repo["clone_uri"]:
            admin("pull", repoid=name, wait=True)
            assert admin.tip(name) == heads[repo["clone_uri"]], name
    for name, head in workload.acknowledged.items():
        assert admin("get_changeset", repoid=name, raw_id=head)
    assert not any("panicked" in process.log for process in cluster.yard.processes)
    return {"repositories_verified": len(repos) + len(trash)}
