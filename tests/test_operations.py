"""Metrics, the audit log, the doctor, growing into PostgreSQL, and backups."""

import re
import shutil
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor

from support.api import basic, request
from support.installation import PROJECT
from support.services import free_port, program, sql
from support.vcs import Work


def test_metrics_describe_calls_jobs_and_mirrors(scaled, new_upstream):
    admin, port, upstream = scaled.start("api").admin, free_port(), new_upstream("git")
    worker = scaled.start("worker", worker_listen=f"127.0.0.1:{port}")
    admin("create_repo", repo_name="r", repo_type="git", clone_uri=upstream.url, wait=True)
    upstream.script = [(404, {}, b"")] * 2
    admin.error("pull", repoid="r", wait=True)
    assert "repoyard_live_workers 1" in request(f"http://127.0.0.1:{port}/_admin/metrics").text
    assert request(f"http://127.0.0.1:{port}/readyz").status == 200
    worker.stop()
    admin("rescan_repos")
    admin.error("made_up")

    text = request(f"{admin.url}/_admin/metrics").text
    values = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    ones = [
        'repoyard_api_calls_total{method="pull",outcome="upstream_failed"}',
        'repoyard_api_call_duration_seconds_count{method="create_repo"}',
        'repoyard_jobs{kind="pull",state="failed"}',
        "repoyard_queue_depth",
        "repoyard_failing_mirrors",
    ]
    assert [values[name] for name in ones] == ["1"] * 5 and values["repoyard_live_workers"] == "0"
    assert "repoyard_oldest_waiting_job_seconds" in values and "made_up" not in text
    for name in re.findall(r"repoyard_[a-z_]+", (PROJECT / "deploy/alerts.yml").read_text()):
        assert name in text


def test_metrics_need_an_admin_beyond_loopback(yard):
    admin = yard.start(listen="0.0.0.0:0").admin
    url, ann = f"{admin.url.replace('localhost', '127.0.0.1')}/_admin/metrics", admin.add_user("ann")
    assert [request(url, headers=h).status for h in ({}, basic("x", ann.key), basic("x", admin.key))] == [401, 403, 200]
    assert request(f"{yard.start().url}/_admin/metrics", headers={"X-Forwarded-For": "192.0.2.1"}).status == 401


def test_the_audit_log_has_every_change_and_no_secret(api):
    ann = api.add_user("ann", password="marker-password")
    ann("create_repo", repo_name="r", repo_type="git")
    key = ann("create_api_key")["api_key"]
    ann.finish("fork_repo", repoid="r", fork_name="f")
    ann.error("create_repo", repo_name="r")
    ann("lock", repoid="r")

    entries = api("get_audit_log", limit=3)
    entries += api("get_audit_log", before=entries[-1]["id"])
    assert [(entry["action"], entry["user"], entry["repo"]) for entry in entries] == [
        ("job_succeeded", "ann", "f"),
        ("fork_repo", "ann", "f"),
        ("create_api_key", "ann", None),
        ("create_repo", "ann", "r"),
        ("create_user", "admin", None),
    ]
    assert entries[-1]["ip"] == "127.0.0.1" and entries[-1]["details"]["username"] == "ann"
    assert "marker-password" not in str(entries) and key not in str(entries)
    assert len(api("get_audit_log", userid="ann", repoid="f")) == 2


def test_the_doctor_finds_faults_and_names_remedies(either_yard, redis):
    server = either_yard.start()
    for name in ("lost", "fine"):
        server.admin("create_repo", repo_name=name, repo_type="git")
    healthy = either_yard.command("doctor", redis_url=redis.url)
    assert healthy.returncode == 0 and {line.split()[0] for line in healthy.stdout.splitlines()} == {"ok"}

    (either_yard.root / "lost").rename(either_yard.root / "stray")
    redis.stop()
    sick = either_yard.command("doctor", redis_url=redis.url)
    for text in ["not on disk: lost", "remove_obsolete", "not in the database: stray", "Start Redis"]:
        assert text in sick.stdout
    assert sick.returncode == 1 and server.admin.names() == ["fine", "lost"]
    assert "PROBLEM  settings" in either_yard.command("doctor", lease_seconds="x").stdout
    assert "PROBLEM  root" in either_yard.command("doctor", repo_root=either_yard.folder).stdout
    assert "PROBLEM  database" in either_yard.command("doctor", secret_key="wrong").stdout


def populate(admin, upstream):
    upstream.credentials = ("me", "secret")
    admin.add_user("ann", password="secret")
    admin(
        "create_repo",
        repo_name="g/r",
        repo_type="git",
        clone_uri=upstream.url.replace("://", "://me:secret@"),
        wait=True,
    )
    admin("fork_repo", repoid="g/r", fork_name="fork", wait=True)
    admin("create_repo", repo_name="deleted")
    admin("delete_repo", repoid="deleted")
    admin.grant("g/r", "ann", "write")
    return everything(admin)


def everything(admin):
    reads = ["get_users", "get_repos", "get_repo_groups", "get_deleted_repos", "get_jobs", "get_audit_log"]
    return [admin(method) for method in reads] + [admin("get_user", userid="ann")]


def assert_whole(yard, before, upstream, folder):
    admin = yard.start().admin
    assert everything(admin) == before and yard.command("doctor").returncode == 0
    newest = upstream.work.commit()
    assert admin("pull", repoid="g/r", wait=True) and admin("restore_repo", repoid="deleted")
    assert Work.clone("git", admin.url.replace("://", "://ann:secret@") + "/g/r", folder()).head() == newest
    assert admin("create_repo", repo_name="next")["repo"]["repo_id"] == 4


def test_an_embedded_installation_grows_into_postgres(yard, postgres, new_upstream, folder):
    server, upstream, url = yard.start(), new_upstream("git"), postgres.new_database()
    before = populate(server.admin, upstream)
    assert "stop it first" in yard.command("copy-to-postgres", url).stderr
    server.stop()
    assert "3  repos" in yard.command("copy-to-postgres", url).stdout
    assert "already holds" in yard.command("copy-to-postgres", url).stderr
    (yard.folder / "data/repoyard.db").unlink()
    yard.settings["database_url"] = url
    assert_whole(yard, before, upstream, folder)


def test_the_documented_backup_restores(either_yard, postgres, new_upstream, folder):
    server, upstream, backup = either_yard.start(), new_upstream("git"), folder()
    before, url = populate(server.admin, upstream), either_yard.settings.get("database_url")
    server.stop()
    blocks = re.findall(r"```sh\n# (.*?)\n(.*?)```", (PROJECT / "docs/operating.md").read_text(), re.DOTALL)
    variables = {"DATA_DIR": either_yard.folder / "data", "REPO_ROOT": either_yard.root, "BACKUP": backup}

    def follow(title, **more):
        environment = {name: str(value) for name, value in {**variables, **more}.items()}
        search_path = f"{program('pg_dump').removesuffix('/pg_dump')}:{either_yard.search_path}"
        subprocess.run(["sh", "-ec", dict(blocks)[title]], env={"PATH": search_path, **environment}, check=True)

    follow("Back up", DATABASE_URL=url or "")
    shutil.rmtree(either_yard.root)
    shutil.rmtree(either_yard.folder / "data")
    if url:
        either_yard.settings["database_url"] = url = postgres.new_database()
    follow("Restore", DATABASE_URL=url or "")
    assert_whole(either_yard, before, upstream, folder)


def test_no_call_makes_a_query_per_row(yard, postgres):
    rows, url = 120, postgres.new_database()
    sql(url, f"ALTER DATABASE {url.rsplit('/', 1)[1]} SET log_statement = 'all'")
    admin = yard.start(database_url=url, dialect="kallithea-0.3").admin
    admin("create_repo_group", group_name="g")
    admin("create_repo", repo_name="g/r", repo_type="git")
    for number in range(rows):
        user = admin.add_user(f"u{number}").name
        admin("create_user_group", group_name=user)
        admin("add_user_to_user_group", usergroupid=user, userid=user)
        admin.grant("g/r", user, "read")
        admin("fork_repo", repoid="g/r", fork_name=f"g/{user}")
        admin("lock", repoid=f"g/{user}", userid=user, locked=True)
        (yard.root / f"g/new{number}/.hg/store").mkdir(parents=True)

    calls = {
        f"get_{name}": {} for name in ["repos", "users", "user", "user_groups", "repo_groups", "locks", "audit_log"]
    }
    calls |= {"get_jobs": {"limit": rows}, "get_repo": {"repoid": "g/r"}, "rescan_repos": {}}
    calls |= {"update_repo_group": {"repogroupid": "g", "group_name": "h"}}
    grant = {"repogroupid": "h", "userid": "u1", "perm": "group.write", "apply_to_children": "all"}
    calls |= {"grant_user_permission_to_repo_group": grant, "delete_repo": {"repoid": "h/r", "forks": "delete"}}
    for method, args in calls.items():
        start = (postgres.folder / "log").stat().st_size
        admin(method, **args)
        assert 0 < (postgres.folder / "log").read_bytes()[start:].count(b"LOG:") < 0.75 * rows, method


def test_a_long_listing_is_whole_and_current(scaled):
    admin = scaled.start("api", database_connections=2, dialect="kallithea-0.7").admin
    names = [f"r{number:05}" for number in range(6000)]
    insert = """INSERT INTO repos (name, name_key, state, vcs, owner_id, description, created_at, locked_by, locked_at)
        SELECT name, name, 'ready', 'git', 2, '', 1, 2, 1
        FROM generate_series(0, 5999) n, to_char(n, 'FM"r"00000') name"""
    sql(scaled.database, insert)
    with ThreadPoolExecutor() as pool:
        listings = list(pool.map(lambda offset: admin("get_repos", offset=offset), [0, 0, 1, 250, 6000]))
    assert [[repo["repo_name"] for repo in listing] for listing in listings] == [
        names,
        names,
        names[1:],
        names[250:],
        [],
    ]
    assert listings[0][-1]["locked_by"]["username"] == "admin"
    admin("lock", repoid=names[-1], locked=False)
    assert admin("get_repos")[-1]["locked_by"] is None


def test_both_databases_have_the_same_tables(yard, postgres):
    url = postgres.new_database()
    yard.start().stop()
    yard.start(database_url=url, repo_root=yard.folder / "other").stop()
    lite = sqlite3.connect(yard.folder / "data/repoyard.db").execute("""
        SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c
        WHERE t.type = 'table' AND t.name <> 'sqlite_sequence'""")
    columns = sql(url, "SELECT table_name, column_name FROM information_schema.columns WHERE table_schema = 'public'")
    assert set(lite) == set(map(tuple, columns))
