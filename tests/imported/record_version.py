"""Records a small site from an empty, running Kallithea of any version: record_version.py NAME URL DATABASE_FILE."""

import json
import sqlite3
import sys

from imported.record import HERE
from support.api import Api

REPOSITORIES = {"libs/engine": "git", "notes": "hg", "secret": "hg"}
USERS = ["ann", "bob"]


def populate(admin: Api) -> None:
    """The grants compete, so that the versions' rules give different answers."""
    admin("create_user_group", group_name="team")
    for name in USERS:
        admin("create_user", username=name, email=f"{name}@example.com", password=f"{name}-password")
        admin("add_user_to_user_group", usergroupid="team", userid=name)
    admin("create_repo_group", group_name="libs")
    for name, vcs in REPOSITORIES.items():
        admin("create_repo", repo_name=name, repo_type=vcs, private=name == "secret")
    admin("grant_user_group_permission", repoid="secret", usergroupid="team", perm="repository.write")
    admin.grant("secret", "ann", "read")
    admin.grant("notes", "bob", "none")


def main() -> None:
    name, url, database_file = sys.argv[1:]
    database = sqlite3.connect(database_file)
    admin = Api(url, database.execute("SELECT api_key FROM users WHERE admin").fetchone()[0])
    populate(admin)
    access = {user: admin("get_user", userid=user)["permissions"]["repositories"] for user in USERS}
    (root,) = database.execute("SELECT ui_value FROM ui WHERE ui_section = 'paths'").fetchone()
    (HERE / f"{name}.json").write_text(json.dumps({"admin_key": admin.key, "access": access}) + "\n")
    (HERE / f"{name}.sql").write_text("\n".join(database.iterdump()).replace(root, "/srv/kallithea/repos") + "\n")


if __name__ == "__main__":
    main()
