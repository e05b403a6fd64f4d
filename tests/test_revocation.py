"""A right is checked when it is used, however long ago it was asked for."""

import pytest


@pytest.mark.parametrize("lowered_to", [None, "group.none", "group.write"])
def test_a_recursive_revocation_reaches_the_trash(api, lowered_to):
    bob = api.add_user("bob")
    api("create_repo", repo_name="team/deep/secret", repo_type="git", private=True)
    grant = {"userid": "bob", "apply_to_children": "all"}
    api("grant_user_permission_to_repo_group", repogroupid="team", perm="group.admin", **grant)
    bob("delete_repo", repoid="team/deep/secret")
    api("update_repo_group", repogroupid="team", group_name="crew")
    if lowered_to:
        api("grant_user_permission_to_repo_group", repogroupid="crew", perm=lowered_to, **grant)
    else:
        api("revoke_user_permission_from_repo_group", repogroupid="crew", **grant)

    assert bob("get_deleted_repos") == [] and "not_found" in bob.error("restore_repo", repoid=1, name="mine")
    api("restore_repo", repoid=1)
    assert bob.names() == (["crew/deep/secret"] if lowered_to == "group.write" else [])


def test_a_new_group_of_the_same_name_does_not_reach_the_old_ones_trash(admin):
    bob = admin.add_user("bob")
    admin("create_repo", repo_name="team/secret", repo_type="git", private=True)
    admin("delete_repo", repoid="team/secret")
    admin("delete_repo_group", repogroupid="team")
    bob("create_repo", repo_name="team/bobs", repo_type="git")
    grant = {"userid": "bob", "perm": "group.admin", "apply_to_children": "all"}
    bob("grant_user_permission_to_repo_group", repogroupid="team", **grant)
    assert bob("get_deleted_repos") == []


@pytest.mark.parametrize("dialect", ["standard", "rhodecode-1.4"])
def test_a_demoted_admin_cannot_retry_an_admins_call(yard, redis, dialect):
    admin = yard.start("api", redis_url=redis.url, dialect=dialect).admin
    former = admin.add_user("former", admin=True)
    admin.add_user("bob")
    admin("create_repo", repo_name="r", repo_type="git")
    mirror = {"repo_type": "git", "clone_uri": "http://127.0.0.1:1/r"}
    calls = [
        ("create_repo", {**mirror, "repo_name": "for-bob", "owner": "bob"}, False),
        ("create_repo", {**mirror, "repo_name": "by-ssh", "clone_uri": "ssh://git@127.0.0.1:1/r"}, False),
        ("create_repo", {**mirror, "repo_name": "own"}, True),
        ("fork_repo", {"repoid": "r", "fork_name": "fork-for-bob", "owner": "bob"}, False),
        ("fork_repo", {"repoid": "r", "fork_name": "own-fork"}, dialect == "standard"),
        ("pull", {"repoid": "r", "clone_uri": mirror["clone_uri"]}, False),
        ("rescan_repos", {}, False),
    ]
    jobs = [former(method, wait=False, **args)["job_id"] for method, args, _ in calls]
    for job in jobs:
        former("cancel_job", jobid=job)
    admin("update_user", userid="former", admin=False)
    assert [former.reply("retry_job", jobid=job)["error"] is None for job in jobs] == [may for *_, may in calls]
