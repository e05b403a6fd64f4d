"""Upstream credentials and API keys reach nobody whom they were not meant for."""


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
