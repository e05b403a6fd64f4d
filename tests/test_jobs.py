"""The queue, its workers, and the processes around them."""

import json
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support.api import Api, request
from support.services import program, sql, until
from support.vcs import Work, run, verify


def mirror(admin, name, upstream, **args):
    return admin("create_repo", repo_name=name, repo_type=upstream.vcs, clone_uri=upstream.url, **args)


def test_jobs_wait_for_workers_which_then_share_them(scaled, upstream, folder):
    admin, first = scaled.start("api").admin, scaled.start("worker")
    mirror(admin, "old", upstream, wait=True)
    admin("create_repo", repo_name="doomed", repo_type=upstream.vcs)
    first.stop()
    upstream.work.commit({"new.txt": "new"})

    pull, created = admin("pull", repoid="old"), mirror(admin, "new", upstream)
    assert pull == {"msg": "Queued pull of `old`", "success": True, "job_id": pull["job_id"]}
    assert created["msg"] == "Created new repository `new`" and created["repo"]["state"] == "pending"
    fork, delete = (
        admin("fork_repo", repoid="old", fork_name="fork"),
        admin("delete_repo", repoid="doomed", forks="detach"),
    )
    jobs = [reply["job_id"] for reply in (pull, created, fork, delete, admin("rescan_repos", wait=0.3))]
    assert [admin.state(job) for job in jobs] == ["queued"] * 5 and admin("get_workers") == []
    assert "already exist" in admin.error("create_repo", repo_name="fork")

    upstream.stall()
    for _ in range(2):
        scaled.start("worker", worker_concurrency=1)
    until(lambda: sorted(worker["jobs"] for worker in admin("get_workers")) == [[jobs[0]], [jobs[1]]], "both work")
    upstream.flowing.set()
    ended = [admin.ended(job) for job in jobs]
    assert [(job["state"], job["attempts"], job["user"]) for job in ended] == [("succeeded", 1, "admin")] * 5
    assert ended[0]["result"] == "Pulled from `old`" and admin.names() == ["fork", "new", "old"]
    for name in admin.names():
        assert Work.clone(upstream.vcs, scaled.root / name, folder()).files() == upstream.work.files()
    files = admin("get_repo_nodes", repoid="new", revision="tip", root_path="/", ret_type="files")
    assert [file["name"] for file in files] == ["README.md", "new.txt", "src/main.c"]


def test_without_redis_calls_are_accepted_and_run_later(either_yard, redis):
    either_yard.settings["redis_url"] = redis.url
    either_yard.start("worker")
    redis.stop()
    admin = either_yard.start("api").admin
    admin("create_repo", repo_name="r", repo_type="git")
    job = admin("fork_repo", repoid="r", fork_name="f")["job_id"]
    assert admin("get_job", jobid=job, wait=1.5)["state"] == "queued" and admin.names() == ["f", "r"]
    ready = request(f"{admin.url}/readyz")
    assert ready.status == 503 and ready.json()["database"] == "ok" and "Redis" in ready.json()["queue"]
    redis.start()
    assert admin.ended(job)["state"] == "succeeded" and request(f"{admin.url}/readyz").status == 200


def test_processes_may_start_together(either_yard, redis):
    roles = ["api", "worker", "api", "worker"]
    processes = [either_yard.launch(role, redis_url=redis.url, admin_key=None) for role in roles]
    logs = "".join(process.wait_until_ready(role).log for process, role in zip(processes, roles, strict=True))
    [key] = re.findall(r"only this once: (\w{40})", logs)
    assert [user["username"] for user in Api(processes[0].url, key)("get_users")] == ["admin"]


def test_a_failed_creation_leaves_nothing_and_can_be_retried(api, either_yard, new_upstream):
    upstream = new_upstream("git")
    upstream.script = [(404, {}, b"")]
    job = api.ended(mirror(api, "made/for/it", upstream)["job_id"])
    assert (job["state"], job["attempts"], job["result"]) == ("failed", 1, None) and "404" in job["error"]
    assert api.names() == api("get_repo_groups") == [] and not (either_yard.root / "made").exists()

    job = api.ended(api("retry_job", jobid=job["job_id"])["job_id"])
    assert (job["state"], job["attempts"], len(job["errors"])) == ("succeeded", 2, 1)
    assert api.tip("made/for/it") == upstream.work.head()
    assert "has already ended" in api.error("cancel_job", jobid=job["job_id"])
    assert "only a failed or cancelled" in api.error("retry_job", jobid=job["job_id"])


def test_a_retry_needs_the_rights_of_the_call(scaled):
    admin = scaled.start("api").admin
    ann = admin.add_user("ann")
    admin("create_repo", repo_name="r", repo_type="git")
    job = ann("fork_repo", repoid="r", fork_name="f")["job_id"]
    assert ann("cancel_job", jobid=job)["state"] == "cancelled" and admin.names() == ["r"]
    admin("update_repo", repoid="r", private=True)
    assert ann.error("retry_job", jobid=job) == "not_found: repository `r` does not exist"


def test_cancelling_ends_the_child_processes(admin, yard, upstream):
    upstream.stall()
    job = mirror(admin, "r", upstream)["job_id"]
    upstream.wait_for_request()
    assert yard.busy_children()
    until(lambda: admin("get_job", jobid=job)["progress"]["phase"] == "contacting the upstream", "progress shows")
    admin("cancel_job", jobid=job)
    yard.wait_until_clean()
    assert admin.state(job) == "cancelled" and admin.names() == []


def test_jobs_are_listed_by_filter_and_page(api):
    ann = api.add_user("ann")
    api("create_repo", repo_name="r", repo_type="git")
    forks = [ann.finish("fork_repo", repoid="r", fork_name=f"f{n}")["job_id"] for n in range(3)]
    rescan = api.finish("rescan_repos")["job_id"]

    def ids(user, **args):
        return [job["job_id"] for job in user("get_jobs", **args)]

    assert ids(api) == [rescan, *forks[::-1]] and ids(ann) == ids(api, method="fork_repo") == forks[::-1]
    assert ids(api, limit=1, before=forks[2]) == ids(ann, repoid="f1") == [forks[1]]
    assert ids(api, state="Queued") == [] and "invalid `state`" in api.error("get_jobs", state="done")


def test_sigterm_lets_a_job_finish_or_hands_it_back(scaled, new_upstream):
    admin, worker = scaled.start("api").admin, scaled.start("worker", drain_seconds=3)
    quick, stuck = new_upstream("git"), new_upstream("git")
    jobs = []
    for name, upstream in [("quick", quick), ("stuck", stuck)]:
        upstream.stall()
        jobs.append(mirror(admin, name, upstream)["job_id"])
        upstream.wait_for_request()
    worker.popen.terminate()
    until(lambda: "draining" in worker.log, "it drains")
    quick.flowing.set()
    assert worker.popen.wait(60) == 0
    assert [admin.state(job) for job in jobs] == ["succeeded", "queued"] and admin("get_workers") == []
    scaled.wait_until_clean()


def test_sigterm_answers_a_waiting_caller(yard, new_upstream):
    server, upstream = yard.start(drain_seconds=20), new_upstream("git")
    upstream.stall()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(mirror, server.admin, "r", upstream, wait=True)
        upstream.wait_for_request()
        server.popen.terminate()
        until(lambda: "draining" in server.log, "it drains")
        upstream.flowing.set()
        assert waiting.result()["repo"]["state"] == "ready"
    assert server.popen.wait(60) == 0


def test_a_killed_server_leaves_no_child_and_finishes_after_a_restart(yard, upstream):
    server = yard.start(lease_seconds=3600)
    upstream.stall()
    job = mirror(server.admin, "r", upstream)["job_id"]
    upstream.wait_for_request()
    server.stop(signal.SIGKILL)
    until(lambda: not yard.busy_children(), "the children have died with it")
    upstream.flowing.set()
    ended = yard.start().admin.ended(job)
    assert (ended["state"], ended["attempts"]) == ("succeeded", 2) and "stopped answering" in ended["errors"][0][
        "error"
    ]
    yard.wait_until_clean()


def test_a_worker_that_lost_its_lease_publishes_nothing(scaled, upstream):
    admin, sleeper = scaled.start("api").admin, scaled.start("worker", lease_seconds=1)
    mirror(admin, "r", upstream, wait=True)
    upstream.work.commit()
    upstream.stall()
    job = admin("pull", repoid="r")["job_id"]
    upstream.wait_for_request()
    os.kill(sleeper.pid, signal.SIGSTOP)
    upstream.flowing.set()
    newest = upstream.work.commit()
    scaled.start("worker")
    ended = admin.ended(job)
    os.kill(sleeper.pid, signal.SIGCONT)
    until(lambda: "given to another worker" in sleeper.log, "the first worker notices")
    assert admin("get_job", jobid=job) == ended and ended["attempts"] == 2 and admin.tip("r") == newest
    verify(upstream.vcs, scaled.root / "r")


def test_an_idempotency_key_makes_a_repeat_harmless(api):
    args = {"username": "ann", "email": "ann@example.com", "password": "secret", "idempotency_key": "k"}
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda _: api("create_user", **args), range(4)))
    assert replies == [replies[0]] * 4 and len(api("get_audit_log")) == 1
    assert "other arguments" in api.error("create_user", **{**args, "password": "other"})
    assert "other arguments" in api.error("delete_user", userid="ann", idempotency_key="k")

    ann = Api(api.url, replies[0]["user"]["api_key"])
    ann("create_repo", repo_name="r", repo_type="git", idempotency_key="k")
    fork = {"repoid": "r", "fork_name": "f", "idempotency_key": "fork"}
    assert ann("fork_repo", **fork) == ann("fork_repo", **fork)
    assert ann("fork_repo", wait=True, **fork)["repo"]["state"] == "ready" and len(ann("get_jobs")) == 1


def test_a_backlog_neither_starves_others_nor_grows_past_the_limit(either_yard, redis):
    either_yard.settings["redis_url"] = redis.url
    admin = either_yard.start("api", max_queued_jobs_per_user=1000).admin
    ann = admin.add_user("ann")
    admin("create_repo", repo_name="r", repo_type="git")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: admin("fork_repo", repoid="r", fork_name=f"f{n}"), range(1000)))
    assert "limit_exceeded" in admin.error("fork_repo", repoid="r", fork_name="more") and len(admin.names()) == 1001
    job = ann("fork_repo", repoid="r", fork_name="hers")["job_id"]

    worker = either_yard.start("worker", worker_concurrency=1)
    until(lambda: worker.log.count("succeeded") >= 2, "two jobs have run")
    assert job in re.findall(r"job_id=(\d+)", worker.log)[:2]


def test_twenty_thousand_jobs_queued_without_a_worker_all_finish(scaled, redis):
    admin, database = scaled.start("api", log_level="warn").admin, scaled.settings["database_url"]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: admin("rescan_repos", dry_run=True), range(20_000)))
    # apalis-redis cannot fetch once 8,000 messages are due.
    assert 0 < int(redis.command("ZCARD", redis.command("KEYS", "*:scheduled"))) < 2000
    scaled.start("worker")
    until(lambda: admin("get_job", jobid=20_000, wait=5)["finished_on"], "the last job has ended", seconds=900)
    assert sql(database, "SELECT state, attempts, COUNT(*) FROM jobs GROUP BY 1, 2") == [["succeeded", "1", "20000"]]


def test_finished_jobs_are_pruned_everywhere(scaled, redis):
    admin = scaled.start("api", job_retention=1).admin
    scaled.start("worker")
    job = admin.finish("rescan_repos", idempotency_key="k")["job_id"]
    until(lambda: admin("get_jobs") == [], "the job is pruned")
    until(lambda: not re.search(r":(data|done|meta:)", redis.command("KEYS", "*")), "Redis is tidy")
    assert admin("rescan_repos", idempotency_key="k")["job_id"] != job


def test_a_full_disk_fails_a_job_cleanly(yard, upstream):
    upstream.work.commit({"large.bin": os.urandom(6 << 20)})
    yard.root.mkdir()
    mount = f'mount -t tmpfs -o size=3m none "{yard.root}" && exec "$@"'
    yard.wrapper = [program("unshare"), "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    server = yard.start()
    job = server.admin.ended(mirror(server.admin, "r", upstream)["job_id"])
    assert (job["state"], job["attempts"]) == ("failed", 1) and "no space left" in job["error"].lower()

    yard.root = Path(f"/proc/{server.pid}/root{yard.root}")
    yard.wait_until_clean()
    assert server.admin.names() == [] and server.admin("create_repo", repo_name="r")["success"]


def test_a_server_without_hg_still_serves_git(yard, folder, pushed):
    (programs := folder()).mkdir()
    (programs / "git").symlink_to(program("git"))
    yard.search_path = str(programs)
    server = yard.start()
    assert pushed(server.admin, "r", "git").head() == server.admin.tip("r")
    assert "apt-get install mercurial" in server.admin.error("create_repo", repo_name="h")
    assert "apt-get install mercurial" in server.log and server.admin("get_server_info")["hg_version"] is None


def test_logs_carry_request_and_job_ids(yard):
    server = yard.start(log_format="json")
    body = json.dumps({"id": 1, "api_key": server.admin.key, "method": "rescan_repos", "args": {"wait": True}})
    request_id = request(f"{server.url}/_admin/api", "POST", body).headers["X-Request-Id"]
    server.stop()
    lines = [json.loads(line) for line in server.log.splitlines() if line.startswith("{")]
    [call] = [line for line in lines if line.get("span", {}).get("request_id") == request_id]
    [job] = [line for line in lines if line["message"] == "succeeded"]
    assert call["call"] == "rescan_repos" and call["job_id"] == job["span"]["job_id"]


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"lisen": "x"}, "did you mean `listen`"),
        ({"lease_seconds": "never"}, "REPOYARD_LEASE_SECONDS"),
        ({"dialect": "gitea"}, "`dialect`"),
        ({"api_access_controllers_whitelist": "FilesController:rwa"}, "FilesController:raw"),
        ({"secret_key": "another"}, "`secret_key` is not the one"),
    ],
)
def test_a_bad_setting_stops_the_start(yard, settings, named):
    yard.start().stop()
    done = yard.command("serve", **settings)
    assert done.returncode == 1 and named in done.stderr


def test_separate_processes_need_redis(yard):
    for role in ("api", "worker"):
        process = yard.launch(role)
        assert process.popen.wait(60) == 1 and "`redis_url` is required" in process.log
    assert run(yard.binaries / "repoyard-api", "--version").startswith("repoyard-api ")


def test_a_database_error_is_retried_and_not_blamed_on_the_mirror(scaled, new_upstream):
    admin, upstream, database = scaled.start("api").admin, new_upstream("git"), scaled.settings["database_url"]
    scaled.start("worker")
    mirror(admin, "r", upstream, wait=True)
    upstream.stall()
    running = admin("pull", repoid="r")["job_id"]
    upstream.wait_for_request()
    waiting = admin("pull", repoid="r")["job_id"]
    sql(database, f"ALTER TABLE jobs ADD CHECK (NOT (id = {running} AND attempts = 1 AND publishing = 1))")
    upstream.flowing.set()
    assert [(job["state"], job["attempts"]) for job in map(admin.ended, (running, waiting))] == [
        ("succeeded", 2),
        ("succeeded", 1),
    ]
