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
