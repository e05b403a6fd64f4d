"""Nobody gets access that nobody meant to give."""

import pytest

from support.api import request
from support.console import Visitor
from support.vcs import run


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


@pytest.mark.parametrize("closed_by", ["grant", "private"])
def test_a_fork_from_the_console_is_as_closed_as_its_parent(admin, pushed, closed_by):
    ann, outsider = admin.add_user("ann"), admin.add_user("outsider")
    pushed(admin, "closed", "git", private=closed_by == "private")
    admin.grant("closed", "default", "none" if closed_by == "grant" else "read")
    admin.grant("closed", "ann", "read")
    visitor = Visitor(admin.url)
    visitor.sign_in(api_key=ann.key)

    def fork(name, **typed):
        job = visitor.fill_in("closed", "_admin/do/fork_repo", fork_name=name, **typed).headers["Location"]
        assert ann.ended(job.rsplit("/", 1)[1])["state"] == "succeeded"
        return request(f"{admin.url}/{name}/changeset-diff/tip").status, outsider.get(name).status

    assert fork("as-offered") == fork("not-private", private=None) == (401, 404)
    assert fork("chosen", private=None, copy_permissions=None) == (200, 200)


def test_admins_choose_how_open_new_things_start(api, either_yard):
    ann = api.add_user("ann")
    api("create_repo", repo_name="old/r", repo_type="git")
    closed = {"repo_perm": "repository.none", "repo_group_perm": "group.none", "user_group_perm": "usergroup.none"}
    assert api("set_default_permissions", **closed) == api("get_default_permissions") == {**closed, "private": False}
    assert "`repo_perm`" in api.error("set_default_permissions", repo_perm="group.read")

    def add_repositories(group):
        api("create_repo", repo_name=f"{group}/created", repo_type="git")
        api("fork_repo", repoid="old/r", fork_name=f"{group}/forked", wait=True)
        run("git", "init", "--bare", either_yard.root / group / "found")
        api("rescan_repos", wait=True)
        return {repo["private"] for repo in api("get_repos", name=f"{group}/")}

    api("create_user_group", group_name="crew")
    assert add_repositories("closed") == {False}
    api("set_default_permissions", repo_perm="Repository.Write", private="True")
    assert add_repositories("private") == {True}
    api("create_repo", repo_name="chosen", repo_type="git", private=False)

    seen = ann("get_user")["permissions"]
    assert seen["repositories"] == {"old/r": "repository.read", "chosen": "repository.write"}
    assert (seen["repositories_groups"], seen["user_groups"]) == ({"old": "group.read"}, {})


@pytest.mark.parametrize("dialect", ["standard", "kallithea-0.7"])
def test_errors_tell_nothing_of_hidden_groups(yard, dialect):
    admin = yard.start(dialect=dialect).admin
    bob = admin.add_user("bob")
    for group in ("readable", "writable"):
        admin("create_repo_group", group_name=group)
    admin("grant_user_permission_to_repo_group", repogroupid="writable", userid="bob", perm="group.write")
    bob("create_repo", repo_name="mine", repo_type="git")
    bob("create_repo", repo_name="gone", repo_type="git")
    bob("delete_repo", repoid="gone")

    def errors(name):
        return [
            bob.error("create_repo", repo_name=name, repo_type="git"),
            bob.error("fork_repo", repoid="mine", fork_name=name),
            bob.error("update_repo", repoid="mine", name=name),
            bob.error("restore_repo", repoid="gone", name=name),
        ]

    before = errors("readable/merger/deep/r")
    admin("set_default_permissions", repo_group_perm="group.none", repo_perm="repository.none")
    for group in ("readable/MerGer", "writable/MerGer"):
        admin("create_repo_group", group_name=group)
    admin("fork_repo", repoid="mine", fork_name="writable/SeCret")
    assert errors("readable/merger/deep/r") == before

    clashes = str(errors("writable/merger/deep/r") + errors("writable/merger") + errors("writable/secret"))
    assert "MerGer" not in clashes and "SeCret" not in clashes and "already_exists: fork" not in clashes
    assert all("writable/merger/deep" in error for error in errors("writable/merger/deep/r"))
