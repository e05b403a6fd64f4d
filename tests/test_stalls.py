"""One frozen process or silent connection stops nobody else. The fault run checks how soon."""

import os
import signal
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.api import request
from support.installation import descendants
from support.services import Postgres, sql, until
from support.vcs import run


def assert_others_go_on(yard, admin, pushed):
    pushed(admin, "unrelated", "git")
    admin("create_user_group", group_name="unrelated")
    yard.start("worker")
    yard.start("api").admin("fork_repo", repoid="unrelated", fork_name="unrelated-fork", wait=True)


def assert_disk_agrees(yard, admin):
    scan = admin("rescan_repos", dry_run=True, wait=True)
    assert scan["added"] == scan["missing"] == scan["skipped"] == []
    until(lambda: not yard.journals(), "every journal is settled")


@pytest.mark.parametrize("moment", [b"pg_advisory_xact_lock", b"INSERT INTO committed_moves", b"COMMIT"])
@pytest.mark.parametrize("fault", ["frozen", "silent"])
def test_a_worker_stuck_in_a_move_stops_nobody_else(scaled, relay, pushed, moment, fault):
    scaled.settings["lease_seconds"] = 2
    admin = scaled.start("api").admin
    admin("create_repo", repo_name="a", repo_type="git")
    victim = scaled.start("worker", database_url=relay.before(scaled.database))
    if fault == "frozen":
        relay.when_sent(moment, lambda _: victim.freeze())
    else:
        relay.silence_at(moment)
    job = admin("fork_repo", repoid="a", fork_name="b")["job_id"]
    assert relay.fired.wait(30)

    assert_others_go_on(scaled, admin, pushed)
    victim.thaw()
    assert admin.ended(job)["state"] == "succeeded"
    assert_disk_agrees(scaled, admin)


def test_an_api_frozen_in_a_change_stops_nobody_else(scaled, relay, pushed):
    admin = scaled.start("api").admin
    admin("create_repo", repo_name="a", repo_type="git")
    victim = scaled.start("api", database_url=relay.before(scaled.database))
    relay.when_sent(b"UPDATE repos SET name", lambda _: victim.freeze())
    with ThreadPoolExecutor() as pool:
        renamed = pool.submit(victim.admin.reply, "update_repo", repoid="a", name="b")
        assert relay.fired.wait(30)
        assert_others_go_on(scaled, admin, pushed)
        victim.thaw()
    assert renamed.result()["error"] is None and "b" in admin.names()
    assert_disk_agrees(scaled, admin)


def test_a_worker_frozen_in_a_large_read_stops_nobody_else(scaled, relay):
    admin = scaled.start("api").admin
    sql(
        scaled.database,
        """INSERT INTO repos (name, name_key, state, vcs, owner_id, description, created_at)
        SELECT name, name, 'ready', 'git', 2, '', 1
        FROM generate_series(1, 60000) n, concat(repeat('x', 200), n) name""",
    )
    victim = scaled.start("worker", database_url=relay.before(scaled.database))

    def freeze_when_it_runs(prepared_on):
        relay.watcher = lambda link, data: link is prepared_on and data.startswith(b"B") and not victim.freeze()

    relay.watcher = lambda link, data: b"SELECT id, name FROM repos WHERE" in data and bool(freeze_when_it_runs(link))
    admin("rescan_repos", dry_run=True)
    assert relay.fired.wait(60)
    admin("create_user_group", group_name="meanwhile")


def test_work_on_one_repository_waits_for_no_other_and_writes_no_shared_row(scaled, upstream, pushed):
    admin = scaled.start().admin
    held = admin("create_repo", repo_name="held", repo_type="git")["repo"]["repo_id"]
    admin("create_repo", repo_name="mirror", repo_type=upstream.vcs, clone_uri=upstream.url, wait=True)
    work = pushed(admin, "pushed", upstream.vcs)
    # This session is not Repoyard's, so nothing ends it.
    holder = subprocess.Popen(["psql", "-XAtq", scaled.database], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    locks = f"SELECT pg_advisory_xact_lock_shared(-1), pg_advisory_xact_lock({held}) FROM installation FOR UPDATE"
    holder.stdin.write(f"BEGIN; {locks};\n".encode())
    holder.stdin.flush()
    holder.stdout.readline()

    head = upstream.work.commit()
    admin("pull", repoid="mirror", wait=True)
    work.commit()
    assert work.push(admin.remote("pushed"))[0]
    admin("lock", repoid="pushed", locked=True)
    assert (admin.tip("mirror"), admin.tip("pushed")) == (head, work.head())
    assert holder.poll() is None
    holder.communicate()


@pytest.mark.parametrize("statement", [b"SELECT generation", b"pg_advisory_xact_lock", b"INSERT INTO user_groups"])
def test_a_call_outlasts_a_silent_connection(scaled, relay, statement):
    api = scaled.start("api", database_url=relay.before(scaled.database))
    relay.silence_at(statement)
    api.admin("create_user_group", group_name="team")
    assert relay.fired.is_set()
    assert [group["group_name"] for group in api.admin("get_user_groups")] == ["team"]


def test_a_job_ends_although_a_frozen_process_holds_its_repository(scaled, relay, new_upstream):
    upstream = new_upstream("git")
    scaled.settings["lease_seconds"] = 2
    admin = scaled.start("api").admin
    victim = scaled.start("worker", database_url=relay.before(scaled.database))
    admin("create_repo", repo_name="mirror", repo_type=upstream.vcs, clone_uri=upstream.url, wait=True)
    head = upstream.work.commit()
    relay.when_sent(b"publishing = 1", lambda _: victim.freeze())
    job = admin("pull", repoid="mirror")["job_id"]
    assert relay.fired.wait(30)
    scaled.start("worker")

    assert "stopped answering holds the repository" in admin.error("delete_repo", repoid="mirror")
    assert "stopped answering holds the repository" in admin.ended(job)["error"]
    victim.stop(signal.SIGKILL)
    admin.ended(admin("retry_job", jobid=job)["job_id"])
    assert admin.tip("mirror") == head


def test_a_frozen_child_is_ended_and_its_job_goes_on(yard, upstream):
    server = yard.start()
    upstream.stall()
    job = server.admin("create_repo", repo_name="mirror", repo_type=upstream.vcs, clone_uri=upstream.url)["job_id"]
    upstream.wait_for_request()
    # For Mercurial this includes the helper.
    for child in descendants(server.pid):
        os.kill(child, signal.SIGSTOP)
    upstream.flowing.set()
    assert server.admin.ended(job)["state"] == "succeeded"
    assert server.admin.tip("mirror") == upstream.work.head()


def test_writes_return_after_the_address_led_to_a_standby(yard, postgres, relay):
    database = postgres.new_database()
    server = yard.start(database_url=relay.before(database))
    standby = Postgres(standby_of=postgres)
    try:
        relay.target = standby.port
        relay.cut()
        assert server.admin.error("create_user_group", group_name="early").startswith("unavailable")
        assert request(f"{server.url}/readyz").status == 503
        relay.target = postgres.port
        until(lambda: request(f"{server.url}/readyz").status == 200, "the server is ready again")
        for number in range(20):
            server.admin("create_user_group", group_name=f"group{number}")
    finally:
        standby.close()


def test_a_long_change_on_a_slow_disk_is_not_taken_for_a_stall(scaled, tmp_path):
    slow = "#include <unistd.h>\nint fsync(int file) { usleep(100000); return 0; }"
    run("cc", "-shared", "-fPIC", "-xc", "-o", tmp_path / "slow.so", "-", stdin=slow.encode())
    admin = scaled.start("api").admin
    parent = admin("create_repo", repo_name="a", repo_type="git")["repo"]["repo_id"]
    forks = f"""INSERT INTO repos (name, name_key, state, vcs, owner_id, parent_id, description, created_at)
        SELECT 'f' || n, 'f' || n, 'ready', 'git', 2, {parent}, '', 1 FROM generate_series(1, 600) n"""
    sql(scaled.database, forks)
    for number in range(1, 601):
        (scaled.root / f"f{number}/objects").mkdir(parents=True)
    scaled.wrapper = ["env", f"LD_PRELOAD={tmp_path}/slow.so"]
    scaled.start("worker")

    job = admin("delete_repo", repoid="a", forks="delete")["job_id"]
    until(scaled.journals, "the moves have begun")
    admin("create_user_group", group_name="waits-for-it")
    job = admin.ended(job)
    assert (job["state"], job["attempts"], list(scaled.root.glob("f*"))) == ("succeeded", 1, [])


def test_blocked_writers_on_sqlite_give_up_together(yard):
    server = yard.start()
    holder = sqlite3.connect(yard.folder / "data/repoyard.db", isolation_level=None)
    holder.execute("BEGIN IMMEDIATE")
    with ThreadPoolExecutor() as pool:
        calls = [pool.submit(server.admin.reply, "create_user_group", group_name=f"g{n}") for n in range(3)]
        until(lambda: "holding" in request(f"{server.url}/readyz").json()["database"], "/readyz says so")
        until(lambda: any(call.done() for call in calls), "the first gives up")
        # One that waited its own turn after the first would now succeed.
        time.sleep(3)
        holder.close()
    assert [call.result()["error_code"] for call in calls] == ["busy"] * 3
    server.admin("create_user_group", group_name="afterwards")
    assert request(f"{server.url}/readyz").status == 200
