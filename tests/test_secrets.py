"""Upstream credentials and API keys reach nobody whom they were not meant for."""

from support.api import request


def private_mirror(admin, upstream, user="robot"):
    upstream.credentials = (user, "hunter2")
    address = upstream.url.replace("://", f"://{user}:hunter2@")
    admin("create_repo", repo_name="m", repo_type=upstream.vcs, clone_uri=address, wait=True)
    return admin("get_repo", repoid="m")["clone_uri"]


def test_a_stored_password_goes_only_where_it_was_typed_for(admin, new_upstream):
    masked = private_mirror(admin, new_upstream("git"))
    bob = admin.add_user("bob")
    admin.grant("m", "bob", "admin")
    for elsewhere in (masked.replace("/upstream", "/payroll"), f"{masked}/../payroll"):
        assert "give the password" in bob.error("update_repo", repoid="m", clone_uri=elsewhere)
    assert "give the password" in bob.error("create_repo", repo_name="mine", repo_type="git", clone_uri=masked)

    bob("update_repo", repoid="m", clone_uri=masked)
    assert admin.finish("pull", repoid="m")["state"] == "succeeded"
    assert admin("update_repo", repoid="m", clone_uri=f"{masked}2")["repository"]["clone_uri"] == f"{masked}2"


def test_only_a_mirrors_admins_see_the_upstreams_user_name(admin, new_upstream):
    upstream = new_upstream("git")
    masked = private_mirror(admin, upstream, user="t0ken")
    upstream.script = [(403, {"Content-Type": "text/plain"}, b"error: t0ken may not")] * 2
    assert "t0ken" in admin.finish("pull", repoid="m")["error"]
    writer, keeper = admin.add_user("writer"), admin.add_user("keeper")
    admin.grant("m", "writer", "write")
    admin.grant("m", "keeper", "admin")
    writer("lock", repoid="m", locked=True)

    seen = [writer("get_repo", repoid="m"), writer("get_repos"), writer("get_locks"), writer.get("m").text]
    for shown in map(str, [*seen, request(f"{admin.url}/m").text]):
        assert "t0ken" not in shown and "http://***@127.0.0.1" in shown and "*** may not" in shown
    assert keeper("get_repo", repoid="m")["clone_uri"] == masked and masked in keeper.get("m").text
