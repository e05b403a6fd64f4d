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


def test_a_waiting_job_needs_its_users_rights_when_it_runs(scaled, new_upstream):
    admin, upstream = scaled.start("api").admin, new_upstream("git")
    reader, leaver = admin.add_user("reader"), admin.add_user("leaver")
    former = admin.add_user("former", admin=True)
    admin("create_repo", repo_name="r", repo_type="git", private=True)
    admin.grant("r", "reader", "read")
    jobs = [
        reader("fork_repo", repoid="r", fork_name="copy"),
        leaver("create_repo", repo_name="m", repo_type="git", clone_uri=upstream.url),
        former("create_repo", repo_name="by-ssh", repo_type="git", clone_uri="ssh://git@127.0.0.1:1/r"),
        former("pull", repoid="r", clone_uri=upstream.url),
        former("rescan_repos"),
    ]
    admin("revoke_user_permission", repoid="r", userid="reader")
    admin("update_user", userid="leaver", active=False)
    admin("update_user", userid="former", admin=False)
    scaled.start("worker")

    assert [admin.ended(job["job_id"])["error_code"] for job in jobs] == ["not_found", *["forbidden"] * 4]
    assert admin.names() == ["r"] and upstream.requests == []
    assert [job["method"] for job in former("get_jobs")] == ["pull", "create_repo"]


def test_a_running_job_needs_them_when_it_stores_its_result(admin, new_upstream):
    upstream = new_upstream("git")
    admin("create_repo", repo_name="r", repo_type="git")
    calls = {"pull": {"repoid": "r"}, "create_repo": {"repo_name": "m", "repo_type": "git"}}
    for method, args in calls.items():
        upstream.stall()
        job = admin.add_user(method, admin=True)(method, clone_uri=upstream.url, **args)["job_id"]
        upstream.wait_for_request()
        admin("update_user", userid=method, active=False)
        upstream.flowing.set()
        assert admin.ended(job)["error_code"] == "forbidden"
    assert admin.names() == ["r"] and admin("get_changesets", repoid="r") == []
