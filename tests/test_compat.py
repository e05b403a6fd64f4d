"""The replies recorded from three real servers; see compat/README.md."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

COMPAT = Path(__file__).parent / "compat"


@pytest.mark.parametrize("dialect", sorted(path.name for path in (COMPAT / "cases").iterdir()))
def test_recorded_cases(either_yard, dialect):
    admin, cases = either_yard.start(dialect=dialect).admin, COMPAT / "cases" / dialect
    options = ["--url", admin.url, "--key", admin.key, "--repo-root", either_yard.root]
    done = subprocess.run([sys.executable, COMPAT / "replay", *options, cases], capture_output=True, text=True)
    steps = sum("fixture" not in step for case in cases.iterdir() for step in json.loads(case.read_text())["steps"])
    assert done.stdout.strip() == f"{steps} passed, 0 failed", done.stdout + done.stderr


def test_what_kallithea_was_seen_to_do_beyond_the_cases(yard):
    admin = yard.start(dialect="kallithea-0.7").admin
    ann = admin.add_user("ann")
    admin("create_repo_group", group_name="g", owner="ann")
    admin("create_repo_group", group_name="closed")
    admin("create_repo", repo_name="g/r", copy_permissions=True, private=True)

    def members():
        return {member["name"]: member["permission"] for member in admin("get_repo", repoid="g/r")["members"]}

    assert (
        members() == {"default": "repository.read", "ann": "repository.admin"} and admin.add_user("bob").names() == []
    )
    admin("revoke_user_permission", repoid="g/r", userid="default")
    assert members() == {"ann": "repository.admin"}

    errors = [
        (admin, "get_repo", {"repoid": "G/R"}, "repository `G/R` does not exist"),
        (admin, "get_user", {"userid": "Ann"}, "user `Ann` does not exist"),
        (admin, "get_repo_nodes", {"repoid": "g/r"}, "Missing non optional `revision` arg in JSON DATA"),
        (admin, "create_repo", {"repo_name": "g"}, "failed to create repository `g`"),
        (admin, "create_repo_group", {"group_name": "r", "parent": "g"}, "failed to create repo group `r`"),
        (admin, "update_repo", {"repoid": "g/r", "owner": "nobody"}, "failed to update repo `g/r`"),
        (ann, "update_repo", {"repoid": "g/r", "group": "closed"}, "no permission to create (or move) repo in closed"),
    ]
    for caller, method, args, expected in errors:
        assert caller.reply(method, **args)["error"] == expected
    assert admin("delete_repo", repoid="g/r", forks="detach")["msg"] == "Deleted repository `g/r` Detached 0 forks"
