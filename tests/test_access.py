"""Nobody gets access that nobody meant to give."""


def test_groups_made_on_the_way_belong_to_the_caller(admin):
    bob = admin.add_user("bob")
    admin("create_repo", repo_name="created/acme", repo_type="git", owner="bob")
    admin("fork_repo", repoid="created/acme", fork_name="forked/acme", owner="bob", wait=True)
    admin("update_repo", repoid="forked/acme", name="moved/acme")
    admin("delete_repo", repoid="moved/acme")
    admin("restore_repo", repoid="moved/acme", name="restored/acme")
    admin("create_repo_group", group_name="outer/bobs", owner="bob")
    admin("update_repo_group", repogroupid="outer/bobs", group_name="elsewhere/bobs")
    bob("create_repo", repo_name="own/tool", repo_type="git")

    owned = [group["group_name"] for group in admin("get_repo_groups") if group["owner"] == "bob"]
    assert owned == ["elsewhere/bobs", "own"]
    grab = {"userid": "bob", "perm": "group.admin", "apply_to_children": "repos"}
    assert "forbidden" in bob.error("grant_user_permission_to_repo_group", repogroupid="created", **grab)
