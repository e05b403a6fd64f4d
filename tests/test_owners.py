"""What owners and admins change in the console, and the methods behind its forms."""

import pytest

from support.console import Visitor
from support.mirrors import mirror
from support.services import until


def signed_in(user):
    visitor = Visitor(user.url)
    visitor.sign_in(api_key=user.key)
    return visitor


def test_an_owner_edits_moves_locks_and_restores(admin, pushed):
    ann = admin.add_user("ann")
    work = pushed(ann, "team/r", "git", enable_downloads=True)
    work("push", ann.remote("team/r"), "main:stable")
    visitor = signed_in(ann)
    typed = {"description": "One\r\ntwo", "default_branch": "stable", "enable_downloads": None, "private": "true"}
    assert visitor.change("team/r/settings", "update_repo", **typed) == "Saved."
    repo = ann("get_repo", repoid=1)
    assert [repo[name] for name in typed] == ["One\ntwo", "stable", False, True]
    visitor.change("_1/settings", "update_repo", nth=1, name="s")
    visitor.change("_1/settings", "update_repo", nth=2, group="")
    visitor.change("s/settings/advanced", "lock", locked="true")
    assert ann("get_repo", repoid="s")["locked_by"] == "ann"
    visitor.change("s/settings/advanced", "delete_repo")
    assert visitor.change("_admin/my_account/deleted", "restore_repo") == "Restored repository s"
    assert "make it public first" in ann.error("set_repo_member", repoid=1, userid="default", perm="repository.read")


def test_an_owner_sees_and_starts_their_mirrors_pulls(either_yard, git):
    admin = either_yard.start(min_mirror_interval="10m").admin
    ann, bob = admin.add_user("ann"), admin.add_user("bob")
    git.work("branch", "doomed")
    assert "less than 10m" in ann.error("create_repo", repo_name="r", clone_uri=git.url, mirror_interval="9m")
    mirror(ann, git)
    admin("update_repo", repoid="r", mirror_interval=1)
    scheduled = until(lambda: ann("get_pulls", repoid="r"), "a pull is scheduled")[0]["job_id"]
    assert ann.ended(scheduled)["state"] == "succeeded" and "not_found" in bob.error("get_job", jobid=scheduled)
    visitor = signed_in(ann)
    assert "by the server" in visitor.send("r/settings/remote").text
    assert visitor.change("r/settings/remote", "update_repo") == "Saved.", "an interval that stays is not checked"
    visitor.change("r/settings/remote", "update_repo", mirror_interval="")

    git.work("branch", "-D", "doomed")
    job = visitor.fill_in("r/settings/remote", "_admin/do/pull_mirror").headers["Location"].rsplit("/")[-1]
    assert ann.ended(job)["state"] == "succeeded"
    assert "as restored/doomed" in visitor.change("r/settings/remote", "restore_kept_tip")
    once = admin.finish("pull", repoid="r", clone_uri=git.url)["job_id"]
    assert "not_found" in ann.error("get_job", jobid=once) and "forbidden" in ann.error("pull", repoid="r")


def test_a_groups_admin_runs_it_but_reaches_no_further(admin):
    ann, bob = admin.add_user("ann"), admin.add_user("bob")
    ann("create_repo", repo_name="team/r", repo_type="git", private=True)
    admin("create_repo_group", group_name="other")
    visitor, page = signed_in(ann), "_admin/repo_groups/team/edit"
    grant = {"userid": "bob", "perm": "group.write", "apply_to_children": "all"}
    visitor.change(page, "grant_user_permission_to_repo_group", nth=-1, **grant)
    assert bob("get_user")["permissions"]["repositories"] == {"team/r": "repository.write"}
    visitor.change(page, "create_subgroup", group_name="sub")
    assert "needs admin" in visitor.change(page, "edit_repo_group", parent="other")
    assert "administrator" in ann.error("edit_repo_group", repogroupid="team/sub", parent="")
    for method in ("edit_repo_group", "create_subgroup"):
        assert "slash" in ann.error(method, repogroupid="team", group_name="other/x")
    visitor.change(page, "edit_repo_group", group_name="crew")
    visitor.change("_admin/repo_groups/crew/edit", "transfer_repo_group", owner="bob")
    groups = {group["group_name"]: group["owner"] for group in admin("get_repo_groups")}
    assert groups == {"crew": "bob", "crew/sub": "ann", "other": "admin"}


def test_an_address_that_a_user_chooses_keeps_nobody_from_it(api):
    ann = api.add_user("ann", password="secret")
    api.add_user("bob")
    visitor = signed_in(ann)
    assert "already exist" in visitor.change("_admin/account", "update_profile", email="BOB@example.com")
    visitor.change("_admin/account", "update_profile", firstname="Ann", email="carl@example.com")
    assert [ann("get_user")[name] for name in ("firstname", "email")] == ["Ann", "carl@example.com"]
    by_address = Visitor(api.url)
    by_address.sign_in(username="Carl@example.com", password="secret")
    assert by_address.is_signed_in()
    assert api.add_user("carl")("get_user")["email"] == "carl@example.com" and ann("get_user")["email"] is None


@pytest.mark.parametrize("dialect", ["standard", "rhodecode-1.4"])
def test_an_admin_runs_the_site(yard, dialect):
    admin = yard.start(dialect=dialect).admin
    visitor = signed_in(admin)
    visitor.change("_admin/users", "create_user", username="2", email="two@example.com", password="secret")
    visitor.change("_admin/users/3/edit", "update_user", lastname="Two", active=None)
    visitor.change("_admin/users/3/edit", "set_global_permissions", fork_repo="false", create_repo="")
    visitor.change("_admin/users/3/edit", "reset_api_key")
    user = admin("get_user", userid=3)
    assert (user["lastname"], user["active"]) == ("Two", False)
    # The old dialects show a user's own permissions only while they are active.
    admin("update_user", userid=3, active=True)
    assert "hg.fork.none" in admin("get_user", userid=3)["permissions"]["global"]
    admin("update_user", userid=3, active=False)
    visitor.change("_admin/user_groups", "create_user_group", group_name="crew")
    visitor.change("_admin/user_groups/1/edit", "add_user_to_user_group", userid="2")
    assert [member["user_id"] for member in admin("get_user_group", usergroupid="crew")["members"]] == [3]
    visitor.change("_admin/permissions", "set_default_permissions", private="true")
    assert admin("get_default_permissions")["private"]

    (yard.root / "found/.hg/store").mkdir(parents=True)
    preview = visitor.fill_in("_admin/settings/mapping", "_admin/do/rescan_repos").headers["Location"][1:]
    until(lambda: "Would be added" in visitor.send(preview).text, "the preview is there")
    assert admin.names() == []
    visitor.fill_in(preview, "_admin/do/rescan_repos")
    until(lambda: admin.names() == ["found"], "it is adopted")
    visitor.change("_admin/users/3/edit", "delete_user")
    assert (
        "admin" in [user["username"] for user in admin("get_users")]
        and admin.reply("get_user", userid=3)["result"] is None
    )
