"""Moving in from Kallithea. The data in imported/ was made by the real one."""

import json
import shutil
import sqlite3

import pytest

from imported.record import EXTRA_KEYS, HERE, REPOSITORIES, fill_with_history
from support.api import Api, basic, request
from support.large import LargeWork, noise, oid, stored
from support.services import sql
from support.vcs import Work, run

REPLIES = json.loads((HERE / "replies.json").read_text())


@pytest.fixture
def source(yard, tmp_path):
    """Kallithea's database, with its root as the new installation's."""
    # So that the import does not look the mirror's host up.
    yard.settings["upstream_allow"] = "127.0.0.1, example.com"
    trap = f"touch {tmp_path}/hook-ran"
    for name, vcs in REPOSITORIES.items():
        run(vcs, "init", *(["--bare", "-b", "master"] if vcs == "git" else []), yard.root / name)
        fill_with_history(vcs, yard.root / name)
        for hook in ["hooks/pre-receive", "hooks/post-receive"] if vcs == "git" else [".hg/hgrc"]:
            (yard.root / name / hook).write_text(
                f"#!/bin/sh\n{trap}\n" if vcs == "git" else f"[hooks]\nchangegroup = {trap}\n"
            )
            (yard.root / name / hook).chmod(0o755)
    with sqlite3.connect(tmp_path / "kallithea.db") as database:
        database.executescript((HERE / "database.sql").read_text())
    return tmp_path / "kallithea.db"


def change(source, statement):
    with sqlite3.connect(source) as database:
        database.execute(statement)


def into_postgres(source, url):
    """The same tables, with the column types that Kallithea gives them there."""
    types = {"DATETIME": "TIMESTAMP", "BLOB": "BYTEA"}
    database, statements = sqlite3.connect(source), []
    for (table,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
        columns = database.execute(f'PRAGMA table_info("{table}")').fetchall()
        definitions = ", ".join(f'"{name}" {types.get(kind, kind) or "TEXT"}' for _, name, kind, *_ in columns)
        statements.append(f'CREATE TABLE "{table}" ({definitions});')
        for row in database.execute(f'SELECT * FROM "{table}"'):
            values = ("NULL" if value is None or isinstance(value, bytes) else f"$v${value}$v$" for value in row)
            statements.append(f'INSERT INTO "{table}" VALUES ({", ".join(values)});')
    sql(url, "\n".join(statements))
    return url


def covers(ours, theirs):
    """Whether our reply has all that Kallithea's had. Lists may be in any order."""
    if isinstance(theirs, dict):
        return all(key in ours and covers(ours[key], value) for key, value in theirs.items() if key != "parents")
    if isinstance(theirs, list):
        ours = [item for item in ours if item != "hg.create.write_on_repogroup.true"]
        return len(ours) == len(theirs) and all(any(covers(one, item) for one in ours) for item in theirs)
    return ours == theirs


def repository_files(yard):
    paths = (path for path in yard.root.rglob("*") if path.is_file() and ".repoyard" not in path.parts)
    return {path: path.read_bytes() for path in paths}


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_the_read_methods_answer_as_kallithea_did(either_yard, source, postgres, kind):
    location = f"sqlite:///{source}" if kind == "sqlite" else into_postgres(source, postgres.new_database())
    done = either_yard.command("import", "kallithea", location)
    assert done.returncode == 0, done.stderr
    url = either_yard.start(dialect="kallithea-0.7").url
    for call in REPLIES:
        theirs = json.loads(json.dumps(call["result"]).replace("upstream-secret", "***"))
        if call["key"] != REPLIES[0]["key"]:
            # The other callers only read the mirror, and so do not see its upstream's user name.
            theirs = json.loads(json.dumps(theirs).replace("//me:***@", "//***@"))
        ours = Api(url, call["key"])(call["method"], **call["args"])
        assert covers(ours, theirs), (call["method"], call["args"], ours, theirs)

    admin = Api(url, REPLIES[0]["key"])
    assert admin("create_user", username="new", email="new@example.com")["user"]["user_id"] == 8
    assert admin("create_repo", repo_name="libs/new")["repo"]["repo_id"] > max(
        r["repo_id"] for r in REPLIES[1]["result"]
    )


def test_old_keys_and_passwords_work_and_old_hooks_do_not(yard, source, folder, tmp_path):
    first_admin = yard.start()
    first_admin.stop()
    files, database = repository_files(yard), source.read_bytes()
    dry, real = yard.command("import", "kallithea", source, "--dry-run"), yard.command("import", "kallithea", source)
    assert dry.stdout.splitlines()[1:-1] == real.stdout.splitlines()[1:-1] and "dry run" in dry.stdout
    assert (repository_files(yard), source.read_bytes()) == (files, database)
    for line in ["5  repositories", "1  gists", "1  LDAP", "bob on secret: repository.write becomes repository.read"]:
        assert line in real.stdout
    assert "lee on libs/notes: repository.read becomes repository.none" in real.stdout
    assert (
        "upstream-secret" not in real.stdout
        and "already holds data" in yard.command("import", "kallithea", source).stderr
    )

    url = yard.start().url
    assert Api(url, first_admin.admin.key).reply("get_user")["error"] == "Invalid API key"
    ann = Api(url, EXTRA_KEYS["lasting"], "ann")
    assert ann("get_user")["ip_addresses"] == ["127.0.0.0/8"] and Api(url, EXTRA_KEYS["expired"]).error("get_user")
    assert "hg.fork.repository" in ann.error("fork_repo", repoid="secret", fork_name="f")
    assert request(f"{url}/libs/notes/feed/atom").status == 401
    assert request(f"{url}/libs/notes/feed/atom", headers=basic("cat", "cat-pässword")).status == 401

    # Mercurial's client cannot send a password that is not ASCII.
    for name, password in [("libs/core/engine", "ann-pässword"), ("libs/notes", ann.key)]:
        work = Work.clone(REPOSITORIES[name], ann.remote(name, password), folder())
        work.commit()
        assert work.push(ann.remote(name, password))[0] and ann.tip(name) == work.head()
    assert not (tmp_path / "hook-ran").exists() and (yard.root / "secret/hooks/post-receive").exists()
    hashes = dict(sqlite3.connect(yard.folder / "data/repoyard.db").execute("SELECT name, password_hash FROM users"))
    assert hashes["ann"].startswith("$argon2id$") and hashes["bob"].startswith("$2b$")


@pytest.mark.parametrize(
    ("statement", "said"),
    [
        ("UPDATE alembic_version SET version_num = '0123456789ab'", "schema version is 0123456789ab"),
        ("DROP TABLE alembic_version", "not a database of Kallithea or RhodeCode"),
        ("UPDATE repositories SET repo_name = 'SECRET' WHERE repo_name = 'mirror'", "differ only in letter case"),
        ("UPDATE repositories SET repo_name = '../out' WHERE repo_name = 'mirror'", "not a path inside"),
        ("UPDATE repositories SET repo_name = 'x' || repo_id", "Kallithea kept them in /srv/kallithea/repos"),
    ],
)
def test_a_refused_import_leaves_nothing(either_yard, source, statement, said):
    change(source, statement)
    done = either_yard.command("import", "kallithea", source)
    assert done.returncode == 1 and said in done.stderr and not (either_yard.root / ".repoyard").exists()
    assert not (either_yard.folder / "repoyard.toml").exists()
    assert [user["username"] for user in either_yard.start().admin("get_users")] == ["admin"]


def test_new_repositories_stay_private_by_default(yard, source):
    change(source, "UPDATE settings SET app_settings_value = 'True' WHERE app_settings_name = 'default_repo_private'")
    assert yard.command("import", "kallithea", source).returncode == 0
    assert Api(yard.start().url, REPLIES[0]["key"])("create_repo", repo_name="new")["repo"]["private"]


def test_the_report_names_all_that_stops(yard, source):
    change(source, "INSERT INTO ui VALUES (90, 'hooks', 'incoming.ci', 'python:ci.start token=hush', 1)")
    change(source, "INSERT INTO ui VALUES (91, 'hooks', 'incoming.off', 'true', 0)")
    change(source, "UPDATE user_email_map SET email = 'BOB@example.com'")
    change(source, "UPDATE repositories SET clone_uri = 'http://localhost/r' WHERE repo_name = 'mirror'")
    (yard.root / "secret/hooks/post-receive").write_text("#!/usr/bin/env python3\nKALLITHEA_HOOK_VER = '0.7.0'\n")
    shutil.rmtree(yard.root / "engine-fork")
    report = yard.command("import", "kallithea", source, "--dry-run", upstream_allow=None).stdout
    for words in [
        "`incoming.ci` in the database no longer runs; a webhook",
        "`changegroup` in the hgrc of `libs/notes` no longer runs; a webhook",
        "`pre-receive` in the hooks folder of `secret` no longer runs; a branch rule",
        "BOB@example.com of `ann` is dropped as a duplicate",
        "`engine-fork` is registered, but cannot be served",
        "`mirror` cannot pull yet",
        "upstream_allow",
        "1  gists: they stay",
    ]:
        assert words in report, report
    for words in [
        "hush",
        "incoming.off",
        "kallithea_repo_size",
        ".sample",
        "`post-receive` in the hooks folder of `secret`",
    ]:
        assert words not in report
    assert not (yard.folder / "repoyard.toml").exists()


def test_old_names_stay_usable(either_yard, source):
    yard = either_yard
    (yard.root / "libs").rename(yard.root / "Team Docs")
    (yard.root / "Team Docs/notes").rename(yard.root / "Team Docs/My Notes")
    for statement in [
        "UPDATE groups SET group_name = replace(group_name, 'libs', 'Team Docs')",
        "UPDATE repositories SET repo_name = replace(replace(repo_name, 'libs', 'Team Docs'), 'notes', 'My Notes')",
        "UPDATE repositories SET clone_uri = 'http://192.168.0.1/r' WHERE repo_name = 'mirror'",
        "UPDATE users SET username = 'John Smith', email = 'none' WHERE username = 'bob'",
        "UPDATE users_groups SET users_group_name = 'R&D' WHERE users_group_name = 'team'",
    ]:
        change(source, statement)
    assert yard.command("import", "kallithea", source).returncode == 0
    admin, old = Api(yard.start().url, REPLIES[0]["key"]), "Team Docs/My Notes"
    admin("create_repo", repo_name="Team Docs/new")
    admin("create_repo_group", group_name="more", parent="Team Docs")
    admin("fork_repo", repoid=old, fork_name="Team Docs/fork")
    admin("update_repo", repoid="Team Docs/fork", name="Team Docs/renamed")
    admin("update_repo", repoid=old, name=old, description="Changed")
    admin("update_repo", repoid=old, group="Team Docs/more")
    admin("update_repo_group", repogroupid="Team Docs", group_name="Team Docs", description="Changed")
    admin("delete_repo", repoid="Team Docs/more/My Notes", forks="detach")
    admin("restore_repo", repoid="Team Docs/more/My Notes")
    run("hg", "init", yard.root / "Team Docs/found")
    assert admin("rescan_repos")["added"] == ["Team Docs/found"]
    assert admin.get("Team%20Docs/more/My%20Notes/raw/tip/README").text == "Imported\n"
    admin("update_repo", repoid="mirror", clone_uri="http://192.168.0.1/r", private=True)
    assert not admin("update_user", userid="John Smith", username="John Smith", email="none", active=False)["user"][
        "active"
    ]
    admin("update_user_group", usergroupid="R&D", group_name="R&D", description="Changed")

    assert "not allowed" in admin.error("create_repo", repo_name="Team Docs/New Notes")
    assert "not allowed" in admin.error("update_repo", repoid="Team Docs/new", name="My Notes")
    assert "not allowed" in admin.error("update_user", userid="ann", username="Ann Smith")
    admin("create_repo", repo_name="Team Docs/healthz")
    assert "own addresses" in admin.error("update_repo", repoid="Team Docs/healthz", group="/")


def test_a_fork_gets_its_large_files_from_the_cache(yard, source, folder):
    work, cache = LargeWork.at("hg", str(yard.root / "libs/notes"), folder()), yard.root / ".cache/largefiles"
    work.add({"kept.bin": noise(1), "lost.bin": noise(2)})
    work("--repository", yard.root / "libs/notes", "pull", work.path)
    cache.mkdir(parents=True)
    (cache / oid("hg", noise(1))).write_bytes(noise(1))
    assert "lacks 1 of its large files" in yard.command("import", "kallithea", source, "--dry-run").stdout
    assert not stored("hg", yard.root / "libs/notes", noise(1)).exists()
    assert yard.command("import", "kallithea", source).returncode == 0
    shutil.rmtree(cache)
    assert Api(yard.start().url, REPLIES[0]["key"]).get("libs/notes/raw/tip/kept.bin").body == noise(1)
