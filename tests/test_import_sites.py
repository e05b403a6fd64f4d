"""Moving in from the three sites that were recorded from real servers. sites/README.md describes them."""

import contextlib
import json
import sqlite3
import tarfile
import tomllib
from pathlib import Path

import pytest

from imported.record import HERE
from imported.record_version import REPOSITORIES
from support.api import Api, basic, request
from support.installation import Installation
from support.services import MariaDb
from support.vcs import Work, run
from test_import import change, into_postgres

SITES = ["kallithea-0.3", "rhodecode-1.4", "kallithea-0.7-mariadb"]


class Site:
    def __init__(self, name, folder):
        with tarfile.open(Path(__file__).parent / f"sites/{name}.tar.gz") as archive:
            archive.extractall(folder)
        self.folder, self.root, self.source = folder, folder / "repos", folder / "site.db"
        self.product, self.facts = name.split("-")[0], json.loads((folder / "facts.json").read_text())

    def move_to(self, yard, *options):
        yard.settings["repo_root"] = None
        done = yard.command("import", self.product, self.source, "--repo-root", self.root, *options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self, yard):
        return Api(yard.start().url, self.facts["admin_key"])


@pytest.fixture
def unpack(folder):
    with contextlib.ExitStack() as servers:

        def site(name):
            unpacked = Site(name, folder())
            if name.endswith("mariadb"):
                unpacked.source = servers.enter_context(contextlib.closing(MariaDb(unpacked.folder / "site.sql"))).url
            return unpacked

        yield site


def permissions(admin, user):
    return admin("get_user", userid=user)["permissions"]


def check(site, admin):
    facts = site.facts
    for name, access in facts["access"].items():
        assert permissions(admin, name)["repositories"] == access, name
    for name, user in facts["users"].items():
        expected = 200 if user["active"] else 401
        assert Api(admin.url, user["key"]).get("_admin/journal/atom").status == expected, name
        if user["password"]:
            journal = request(f"{admin.url}/_admin/journal/atom", headers=basic(name, user["password"]))
            assert journal.status == expected, name
        else:
            assert admin("get_user", userid=name)["extern_type"] == "ldap"
    repos = {repo["repo_name"]: repo for repo in admin("get_repos")}
    for repo in repos.values():
        repo["locked_by"] = repo["locked_by"] and repo["locked_by"]["username"]
    assert {name: {key: repos[name][key] for key in repo} for name, repo in facts["repos"].items()} == facts["repos"]
    for name, members in facts["user_groups"].items():
        assert sorted(user["username"] for user in admin("get_user_group", usergroupid=name)["members"]) == members


@pytest.mark.parametrize("name", SITES)
def test_a_recorded_site_moves_in_whole(either_yard, unpack, name, folder):
    site = unpack(name)
    dry, real = site.move_to(either_yard, "--dry-run"), site.move_to(either_yard)
    assert dry.splitlines()[1:-1] == real.splitlines()[1:-1] and "hook" not in real
    settings = tomllib.loads((either_yard.folder / "repoyard.toml").read_text())
    assert (settings["dialect"], settings["repo_root"]) == (site.facts["dialect"], str(site.root))
    assert settings["ldap_url"] == ["ldap://127.0.0.1:13891"] and settings["ldap_bind_password"] not in real
    assert settings["activate_external_users"]

    # The file alone is enough.
    either_yard.settings = {"listen": "127.0.0.1:0"}
    admin = site.start(either_yard)
    check(site, admin)
    for repo in admin("get_repos"):
        if not repo["locked_by"] and repo["last_changeset"]["revision"] >= 0:
            assert Work.clone(repo["repo_type"], admin.remote(repo["repo_name"]), folder()).files()
    admin("create_repo", repo_name="new", repo_type="git")
    assert "repository.write" in [member["permission"] for member in admin("get_repo", repoid="new")["members"]]


@pytest.mark.parametrize("name", SITES[:2])
def test_the_old_schemas_are_read_from_postgres_too(yard, unpack, postgres, name):
    site = unpack(name)
    site.source = into_postgres(site.source, postgres.new_database()).replace("postgres:", "postgresql+psycopg2:")
    site.move_to(yard)
    check(site, site.start(yard))


def test_two_commands_make_the_move(yard, unpack):
    site = unpack("kallithea-0.3")
    change(site.source, f"UPDATE ui SET ui_value = '{site.root}' WHERE ui_section = 'paths'")
    text = "[app:main]\r\nsqlalchemy.db1.url = sqlite:///%(here)s/site.db?timeout=60\r\n"
    (site.folder / "production.ini").write_text(text, encoding="utf-16")
    yard.settings = {"listen": "127.0.0.1:0"}
    assert (
        "use `repoyard import kallithea`" in yard.command("import", "rhodecode", site.folder / "production.ini").stderr
    )
    done = yard.command("import", "kallithea", site.folder / "production.ini")
    assert done.stdout.endswith("Start Repoyard with: repoyard serve\n") and "7 of 7" in done.stderr
    check(site, site.start(yard))


@pytest.mark.parametrize("number", ["0.4", "0.5", "0.6"])
def test_the_versions_in_between_keep_their_access(yard, tmp_path, number):
    facts = json.loads((HERE / f"kallithea-{number}.json").read_text())
    with sqlite3.connect(tmp_path / "site.db") as database:
        database.executescript((HERE / f"kallithea-{number}.sql").read_text())
    for name, vcs in REPOSITORIES.items():
        run(vcs, "init", *(["--bare"] if vcs == "git" else []), yard.root / name)
    done = yard.command("import", "kallithea", tmp_path / "site.db")
    assert f"from Kallithea {number}" in done.stdout and "Note" not in done.stdout, done
    admin = Api(yard.start().url, facts["admin_key"])
    assert {user: permissions(admin, user)["repositories"] for user in facts["access"]} == facts["access"]


def test_settings_that_contradict_the_old_site_are_pointed_out(yard, unpack):
    site = unpack("kallithea-0.3")
    assert (
        "differs from the setting" in yard.command("import", "kallithea", site.source, "--repo-root", site.root).stderr
    )
    (yard.folder / "repoyard.toml").write_text("Dialect = 'standard'\nanonymous = true\n")
    report = site.move_to(yard)
    assert "the same access need kallithea-0.3" in report and "`anonymous` says otherwise" in report


def test_another_version_is_refused_by_name(yard, unpack):
    site = unpack("rhodecode-1.4")
    change(site.source, "UPDATE db_migrate_version SET version = 13")
    assert "RhodeCode whose schema version is 13" in yard.command("import", "rhodecode", site.source).stderr
    assert "a dump must be loaded" in yard.command("import", "rhodecode", site.folder / "facts.json").stderr


def give(site, table, columns, values, permission):
    permission_id = f"(SELECT permission_id FROM permissions WHERE permission_name = '{permission}')"
    change(site.source, f"INSERT INTO {table} ({columns}, permission_id) VALUES ({values}, {permission_id})")


def test_own_rights_count_only_for_those_who_did_not_inherit(yard, unpack):
    site = unpack("kallithea-0.3")
    ids = dict(sqlite3.connect(site.source).execute("SELECT username, user_id FROM users"))
    for name in ("alice", "bob"):
        give(site, "user_to_perm", "user_id", ids[name], "hg.create.repository")
    give(site, "users_group_to_perm", "users_group_id", 2, "hg.fork.none")
    change(site.source, "UPDATE users SET inherit_default_permissions = 0 WHERE username = 'bob'")
    site.move_to(yard)
    admin, rights = site.start(yard), {"hg.create.repository", "hg.fork.repository"}
    held = {name: rights & set(permissions(admin, name)["global"]) for name in ("alice", "bob", "carol")}
    assert held == {"alice": {"hg.fork.repository"}, "bob": {"hg.create.repository"}, "carol": {"hg.fork.repository"}}


def test_rhodecodes_own_ways_of_granting_are_kept(yard, unpack):
    site = unpack("rhodecode-1.4")
    # Cora is the only member of the inactive group 3, and Anna is in group 2.
    give(site, "users_group_repo_to_perm", "users_group_id, repository_id", "3, 6", "repository.write")
    give(site, "users_group_repo_group_to_perm", "users_group_id, group_id", "2, 3", "group.none")
    give(site, "user_repo_group_to_perm", "user_id, group_id", "3, 3", "group.admin")
    # Ben is in groups 1 and 2.
    give(site, "users_group_repo_to_perm", "users_group_id, repository_id", "2, 7", "repository.admin")
    give(site, "users_group_repo_to_perm", "users_group_id, repository_id", "1, 7", "repository.read")
    report = site.move_to(yard)
    assert "`cora` gets a grant of their own for the write on `ops/mirror`" in report
    admin = site.start(yard)
    assert permissions(admin, "cora")["repositories"]["ops/mirror"] == "repository.write"
    assert permissions(admin, "ben")["repositories"]["playground"] == "repository.read"
    assert permissions(admin, "anna")["repositories_groups"]["ops"] == "group.none"


@pytest.mark.parametrize("name", SITES[:2])
def test_verify_prints_where_the_two_differ(yard, unpack, name, folder):
    """A second Repoyard in the old dialect stands in for the old server."""
    site, copy = unpack(name), unpack(name)
    site.move_to(yard)
    with Installation(folder()) as other:
        copy.move_to(other)
        old = copy.start(other)

        def verify(key=old.key):
            return yard.command("import", "verify", "--apihost", old.url, "--apikey", key)

        log = old("get_audit_log")
        assert (verify().returncode, verify().stdout[:14]) == (0, "No differences") and old("get_audit_log") == log
        repo = next(one for one in old("get_repos") if one["repo_type"] == "hg" and one["repo_name"].isalpha())
        user = next(name for name, user in site.facts["users"].items() if not user["password"])
        work = Work.clone("hg", old.remote(repo["repo_name"]), folder())
        head = work.commit()
        assert work.push(old.remote(repo["repo_name"]))[0]
        old.grant(repo["repo_name"], user, "admin")
        old("create_user", username="late", email="late@example.com")
        old("update_repo", repoid=repo["repo_id"], description="New")
        old("remove_user_from_user_group", usergroupid=2 if site.product == "rhodecode" else 1, userid=user)
        done = verify()
        expected = [head, "`late` is missing here", 'description: "New" there', ", members: ", "repository.admin there"]
        assert done.returncode == 1 and all(words in done.stdout for words in expected), done.stdout
        assert "refused get_users" in verify("0" * 40).stderr
