"""A part that is sick or set up wrongly takes no work, and says so."""

import glob
import shutil
import socket
import subprocess

import pytest

from support import certificates
from support.api import request
from support.console import Visitor
from support.installation import ADMIN_KEY
from support.services import Redis, free_port, is_listening, program, sql, unprivileged, until
from support.vcs import run


def console(admin, page="operations"):
    visitor = Visitor(admin.url)
    visitor.sign_in(api_key=ADMIN_KEY)
    return visitor.send(f"_admin/{page}").text


def doctors_problems(yard):
    done = yard.command("doctor")
    problems = [line for line in done.stdout.splitlines() if line.startswith("PROBLEM")]
    assert done.returncode == bool(problems), done
    return "\n".join(problems)


def only_git(folder):
    folder.mkdir()
    (folder / "git").symlink_to(shutil.which("git"))
    return folder


@pytest.mark.parametrize("fault", ["root", "missing hg", "broken hg"])
def test_a_sick_worker_leaves_jobs_to_others_and_says_so(scaled, folder, fault):
    scaled.settings["job_attempts"] = 1
    admin = scaled.start("api").admin
    admin("create_repo", repo_name="a", repo_type="hg")
    admin("create_repo", repo_name="b", repo_type="git")
    address, root, programs = f"127.0.0.1:{free_port()}", folder(), only_git(folder())
    if fault == "broken hg":
        (programs / "hg").write_text("#!/bin/sh\nexit 1\n")
        (programs / "hg").chmod(0o755)
    usual = scaled.search_path
    scaled.search_path = usual if fault == "root" else str(programs)
    sick = scaled.start("worker", worker_listen=address, **({"repo_root": root} if fault == "root" else {}))
    scaled.search_path = usual
    jobs = [
        admin("create_repo", repo_name=f"m{n}", repo_type="hg", clone_uri=f"{admin.url}/a")["job_id"] for n in range(6)
    ]

    problem = until(lambda: admin("get_workers")[0]["problem"], "the worker says what is wrong")
    assert ("marker is missing" if fault == "root" else "hg") in problem
    assert request(f"http://{address}/readyz").status == 503
    assert problem in doctors_problems(scaled) and "leave jobs to others: 1 of 1" in console(admin)
    assert "repoyard_sick_workers 1" in admin.get("_admin/metrics").text
    if fault != "root":
        admin("fork_repo", repoid="b", fork_name="git-goes-on", wait=True)

    healthy = scaled.start("worker")
    assert [(job["state"], job["errors"]) for job in map(admin.ended, jobs)] == [("succeeded", [])] * 6
    healthy.stop()
    root.symlink_to(scaled.root)
    (programs / "hg").unlink(missing_ok=True)
    (programs / "hg").symlink_to(shutil.which("hg"))
    assert str(sick.pid) in admin.finish("pull", repoid="m0")["worker"]
    assert request(f"http://{address}/readyz").status == 200


def test_a_program_that_no_repository_needs_is_not_missed(yard, folder):
    yard.search_path = str(only_git(folder()))
    admin = yard.start().admin
    admin("rescan_repos", wait=True)
    assert admin("get_workers")[0]["problem"] is None and not doctors_problems(yard)


@pytest.mark.parametrize(
    "fault", ["CONFIG SET maxmemory 1", "CONFIG SET min-replicas-to-write 1", "ACL SETUSER default -zadd"]
)
def test_a_redis_that_refuses_only_slows_jobs(scaled, redis, fault):
    admin = scaled.start("api").admin
    admin("create_repo", repo_name="a", repo_type="git")
    scaled.start("worker")
    redis.command(*fault.split())
    assert admin.finish("fork_repo", repoid="a", fork_name="b")["state"] == "succeeded"
    assert "Redis takes no messages" in request(f"{admin.url}/readyz").json()["queue"]
    assert "Redis takes no messages" in doctors_problems(scaled) and "Jobs start late" in console(admin)


def test_a_clock_that_is_far_off_neither_delays_nor_takes_away_jobs(scaled, new_upstream):
    upstream = new_upstream("git")
    upstream.delay = 1.5
    scaled.start("worker")
    library = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")[0]
    scaled.wrapper = ["env", f"LD_PRELOAD={library}", "FAKETIME=+1h", "FAKETIME_DONT_FAKE_MONOTONIC=1"]
    admin = scaled.start("api").admin
    job = admin.finish("create_repo", repo_name="a", repo_type="git", clone_uri=upstream.url)
    assert (job["state"], job["attempts"]) == ("succeeded", 1)


def test_redis_over_tls_is_verified(scaled, folder):
    files, port = certificates.for_loopback(folder()), free_port()
    redis = Redis(
        "--tls-port",
        port,
        "--tls-cert-file",
        files.certificate,
        "--tls-key-file",
        files.key,
        "--tls-auth-clients",
        "no",
    )
    try:
        scaled.settings["redis_url"] = f"rediss://localhost:{port}"
        assert "certificate" in request(f"{scaled.start('api').url}/readyz").json()["queue"]
        scaled.wrapper = ["env", f"SSL_CERT_FILE={files.authority}"]
        assert request(f"{scaled.start('api').url}/readyz").status == 200
    finally:
        redis.stop()


def test_only_a_database_in_utf8_is_taken(yard, postgres):
    database = postgres.new_database("ENCODING SQL_ASCII LOCALE 'C' TEMPLATE template0")
    refusal = yard.command("serve", database_url=database)
    assert refusal.returncode and "SQL_ASCII" in refusal.stderr and "pg_dump --encoding=UTF8" in refusal.stderr
    assert sql(database, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'") == []


def test_it_works_behind_pgbouncer_as_it_comes(yard, postgres, pushed):
    port, database = free_port(), postgres.new_database()
    (postgres.folder / "users").write_text('"yard" ""\n')
    (postgres.folder / "bouncer.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
        f"listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = users\n"
    )
    bouncer = subprocess.Popen([program("pgbouncer"), "bouncer.ini"], cwd=postgres.folder, **unprivileged())
    try:
        until(lambda: is_listening(port), "PgBouncer answers")
        for name in ("first", "on-used-sessions"):
            server = yard.start(database_url=database.replace(str(postgres.port), str(port)))
            pushed(server.admin, name, "git")
            server.admin("fork_repo", repoid=name, fork_name=f"{name}-fork", wait=True)
            server.stop()
    finally:
        bouncer.kill()
        bouncer.wait()


@pytest.mark.parametrize("is_from_first_release", [False, True])
def test_a_database_that_is_older_than_its_root_is_noticed(either_yard, postgres, is_from_first_release):
    yard, file = either_yard, either_yard.folder / "data/repoyard.db"
    yard.start().stop()
    backup = file.read_bytes() if file.exists() else run(program("pg_dump"), yard.database)
    server = yard.start()
    server.admin("create_repo", repo_name="old", repo_type="git")
    server.admin("delete_repo", repoid="old")
    assert not doctors_problems(yard)
    server.stop()
    if is_from_first_release:
        (yard.root / ".repoyard/last-commit").unlink()
    if file.exists():
        file.write_bytes(backup)
    else:
        yard.settings["database_url"] = postgres.new_database()
        sql(yard.database, backup)

    admin = yard.start().admin
    admin("create_repo", repo_name="new", repo_type="git")
    admin("delete_repo", repoid="new")
    assert "older than the repository root" in doctors_problems(yard) and "older than" in console(admin)
    admin("rescan_repos", wait=True)
    assert not doctors_problems(yard) and len(list((yard.root / ".repoyard/trash").iterdir())) == 2


def test_a_job_of_a_newer_release_is_left_alone(scaled):
    admin = scaled.start("api").admin
    admin("create_repo", repo_name="a", repo_type="git")
    fork = admin("fork_repo", repoid="a", fork_name="b")["job_id"]
    [[new]] = sql(
        scaled.database,
        """INSERT INTO jobs (method, payload, repo_id, user_id, state, turn, run_after, created_at)
        VALUES ('verify', '{"kind": "verify"}', 999, 0, 'queued', 0, 0, 1) RETURNING id;
        UPDATE jobs SET state = 'running', attempts = 1, worker = 'dead', lease_until = 1""",
    )
    scaled.start("worker")
    assert admin.ended(fork)["state"] == "succeeded"
    until(lambda: admin.state(new) == "queued", "it is rescued too")
    admin("rescan_repos", wait=True)
    assert [job["attempts"] for job in admin("get_jobs") if job["method"] == "verify"] == [1]
    assert "only a newer Repoyard knows" in admin.error("cancel_job", jobid=new)
    assert "verify" in console(admin, f"jobs/{new}")


def test_a_process_stops_writing_once_the_schema_has_moved_past_it(scaled):
    admin = scaled.start("api").admin
    admin("create_repo", repo_name="a", repo_type="git")
    job = admin("fork_repo", repoid="a", fork_name="b")["job_id"]
    sql(scaled.database, "UPDATE jobs SET run_after = 9e15")
    worker = scaled.start("worker")
    migrate = "INSERT INTO _sqlx_migrations VALUES (9999, 'newer', now(), true, '', 0); UPDATE jobs SET run_after = 0"
    sql(scaled.database, migrate)

    assert "from a newer Repoyard" in admin.error("create_user_group", group_name="g")
    assert "from a newer Repoyard" in request(f"{admin.url}/readyz").json()["database"]
    until(lambda: "leaving some or all jobs" in worker.log, "the worker has noticed")
    assert admin("get_job", jobid=job, wait=3)["attempts"] == 0


def test_connections_without_a_whole_request_are_closed(yard):
    address = ("127.0.0.1", free_port())
    server = yard.start(stall_seconds=1, worker_listen="{}:{}".format(*address))
    clients = []
    for port in (address[1], int(server.url.rsplit(":", 1)[1])):
        for sent in (b"", b"POST /_admin/api HTTP/1.1\r\nHost: x\r\n", b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"):
            clients.append(socket.create_connection(("127.0.0.1", port), timeout=60))
            clients[-1].sendall(sent)
    replies = [client.makefile("rb").read() for client in clients]
    assert [reply.endswith(b"ok\n") for reply in replies] == [False, False, True] * 2
