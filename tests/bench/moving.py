"""Imports a site of 10,000 repositories and 5,000 users, grown from a database that Kallithea made."""

import sqlite3
from pathlib import Path

from bench import data
from bench.measure import RELEASE, milliseconds, row, seconds, table, verdict
from imported.record import HERE
from support.installation import Installation

REPOSITORIES = 10_000
USERS = 5000
USER_GROUPS = 100
FIRST_ID = 100


def insert(database: sqlite3.Connection, table_name: str, rows: list[dict[str, object]]) -> None:
    """What a row leaves out is as in the table's last."""
    model = dict(database.execute(f'SELECT * FROM "{table_name}" ORDER BY 1 DESC').fetchone())
    model[next(iter(model))] = None
    places = ", ".join(f":{column}" for column in model)
    database.executemany(f'INSERT INTO "{table_name}" VALUES ({places})', [model | one for one in rows])


def grow(file: Path, names: list[str]) -> None:
    with sqlite3.connect(file) as database:
        database.row_factory = sqlite3.Row
        database.executescript((HERE / "kallithea-0.6.sql").read_text())
        users, teams = range(FIRST_ID, FIRST_ID + USERS), range(FIRST_ID, FIRST_ID + USER_GROUPS)
        repos = dict(enumerate(names, FIRST_ID))
        people = [
            {"user_id": n, "username": f"u{n}", "email": f"u{n}@example.com", "api_key": f"{n:040}"} for n in users
        ]
        insert(database, "users", people)
        insert(database, "users_groups", [{"users_group_id": n, "users_group_name": f"team{n}"} for n in teams])
        insert(
            database, "users_groups_members", [{"users_group_id": teams[n % USER_GROUPS], "user_id": n} for n in users]
        )
        insert(database, "groups", [{"group_name": group} for group in {name.split("/")[0] for name in names}])
        kinds = {n: "git" if "/git" in name else "hg" for n, name in repos.items()}
        insert(
            database,
            "repositories",
            [{"repo_id": n, "repo_name": repos[n], "repo_type": kinds[n], "private": 0} for n in repos],
        )
        grants: list[dict[str, object]] = [
            {"repository_id": n, "user_id": user} for n in repos for user in (1, users[n % USERS])
        ]
        insert(database, "repo_to_perm", grants)
        insert(
            database,
            "users_group_repo_to_perm",
            [{"repository_id": n, "users_group_id": teams[n % USER_GROUPS]} for n in repos],
        )


def run(folder: Path) -> None:
    table("Moving in", "Work", "Measured", "Target")
    with Installation(folder, RELEASE) as yard:
        names = data.small_names(REPOSITORIES)
        data.fill(yard.root, names, {vcs: data.small(vcs, folder) for vcs in ("git", "hg")})
        grow(folder / "site.db", names)
        outcomes = []
        taken = seconds(lambda: outcomes.append(yard.command("import", "kallithea", folder / "site.db")))
        assert f"{USERS + 4}  users" in outcomes[0].stdout and f"of {REPOSITORIES + 3}" in outcomes[0].stderr, outcomes
        row("Import of 10,000 repositories and 5,000 users", milliseconds(taken), verdict("under 60 s", taken < 60))
