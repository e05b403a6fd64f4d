"""Fills a new Kallithea 0.7 on SQLite, and writes database.sql and replies.json from it.

Run from tests/: python -m imported.record URL KEY ROOT DATABASE
"""

import json
import sqlite3
import sys
import tempfile
from pathlib import Path

from support.api import Api
from support.vcs import Work, run

HERE = Path(__file__).parent
REPOSITORIES = {"libs/core/engine": "git", "libs/notes": "hg", "secret": "git", "engine-fork": "git", "mirror": "git"}
EXTRA_KEYS = {"lasting": "1" * 40, "expired": "2" * 40}


def fill_with_history(vcs: str, repository: Path) -> None:
    """The same changeset every time, so that the test can rebuild the root."""
    with tempfile.TemporaryDirectory() as scratch:
        work, date = Work.new(vcs, Path(scratch) / "work"), "2020-01-01 12:00:00 +0000"
        (work.path / "README").write_text("Imported\n")
        work("add", "README")
        work("commit", "-m", "Start", *(["-d", date] * (vcs == "hg")), GIT_AUTHOR_DATE=date, GIT_COMMITTER_DATE=date)
        pull = ["git", "--git-dir=.", "fetch", work.path, "main:master"] if vcs == "git" else ["hg", "pull", work.path]
        run(*pull, cwd=repository)


def populate(admin: Api, root: Path) -> None:
    for name in ["gone", "ann", "bob", "cat"]:
        admin("create_user", username=name, email=f"{name}@example.com", password=f"{name}-pässword", firstname="Zoë")
    admin("create_user", username="lee", email="lee@example.com", extern_type="ldap", extern_name="uid=lee")
    admin("delete_user", userid="gone")
    admin("update_user", userid="cat", active=False)
    admin("create_user_group", group_name="team", description="The team", owner="ann")
    admin("add_user_to_user_group", usergroupid="team", userid="bob")
    admin("create_repo_group", group_name="libs", owner="ann")
    admin("create_repo_group", group_name="core", parent="libs", description="Core libraries")
    admin("create_repo", repo_name="dropped", repo_type="git")
    admin("delete_repo", repoid="dropped")
    for name, vcs in REPOSITORIES.items():
        if name == "engine-fork":
            admin("fork_repo", repoid="libs/core/engine", fork_name=name, owner="bob")
            continue
        admin("create_repo", repo_name=name, repo_type=vcs, private=name == "secret", owner="ann")
        fill_with_history(vcs, root / name)
        admin("invalidate_cache", repoid=name)
    admin(
        "update_repo", repoid="libs/notes", enable_downloads=True, enable_statistics=True, landing_rev="branch:default"
    )
    admin("grant_user_group_permission", repoid="secret", usergroupid="team", perm="repository.write")
    admin("grant_user_permission", repoid="secret", userid="bob", perm="repository.read")
    admin("grant_user_permission", repoid="libs/notes", userid="lee", perm="repository.none")
    admin("grant_user_permission_to_repo_group", repogroupid="libs/core", userid="bob", perm="group.write")
    admin("grant_user_group_permission_to_repo_group", repogroupid="libs", usergroupid="team", perm="group.admin")
    admin("create_gist", files={"note.txt": {"content": "Not imported"}})


def add_what_the_api_cannot(database: sqlite3.Connection) -> None:
    ann, now = "(SELECT user_id FROM users WHERE username = 'ann')", "'2020-01-01 12:00:00.000000'"
    database.executescript(f"""
        INSERT INTO user_api_keys (user_id, api_key, description, expires, created_on) VALUES
            ({ann}, '{EXTRA_KEYS["lasting"]}', 'CI', -1, {now}),
            ({ann}, '{EXTRA_KEYS["expired"]}', 'Old', 1.6e9, {now});
        INSERT INTO user_email_map (user_id, email) VALUES ({ann}, 'ann@second.example.com');
        INSERT INTO user_ip_map (user_id, ip_addr, active) VALUES ({ann}, '127.0.0.0/8', 1);
        INSERT INTO user_followings (user_id, follows_repository_id, follows_from)
            SELECT {ann}, repo_id, {now} FROM repositories WHERE repo_name = 'engine-fork';
        UPDATE repositories SET clone_uri = 'https://me:upstream-secret@example.com/r.git' WHERE repo_name = 'mirror';
        UPDATE users SET active = 0 WHERE username = 'default';
        UPDATE user_to_perm
            SET permission_id = (SELECT permission_id FROM permissions WHERE permission_name = 'hg.fork.none')
            WHERE permission_id = (SELECT permission_id FROM permissions WHERE permission_name = 'hg.fork.repository');
    """)


def main() -> None:
    url, key, root, database_file = sys.argv[1:]
    admin, database = Api(url, key), sqlite3.connect(database_file)
    populate(admin, Path(root))
    add_what_the_api_cannot(database)

    keys = dict(database.execute("SELECT username, api_key FROM users"))
    calls: list[tuple[str, str, dict[str, object]]] = []
    calls += [("admin", f"get_{kind}", {}) for kind in ("users", "repos", "user_groups", "repo_groups")]
    calls += [("admin", "get_user", {"userid": name}) for name in ("admin", "ann", "bob", "lee")]
    calls += [("admin", "get_repo", {"repoid": name, "with_revision_names": True}) for name in REPOSITORIES]
    calls += [("admin", "get_repo_group", {"repogroupid": name}) for name in ("libs", "libs/core")]
    calls += [
        ("admin", "get_user_group", {"usergroupid": "team"}),
        ("admin", "get_changesets", {"repoid": "libs/notes"}),
    ]
    calls += [(name, "get_repos", {}) for name in ("bob", "lee")]
    replies = [
        {"key": keys[name], "method": method, "args": args, "result": Api(url, keys[name])(method, **args)}
        for name, method, args in calls
    ]
    (HERE / "replies.json").write_text("[\n" + ",\n".join(map(json.dumps, replies)) + "\n]\n")
    (HERE / "database.sql").write_text("\n".join(database.iterdump()).replace(root, "/srv/kallithea/repos") + "\n")


if __name__ == "__main__":
    main()
