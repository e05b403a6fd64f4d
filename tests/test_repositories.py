"""Creating, renaming, forking, deleting and restoring."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.services import until
from support.vcs import Work, verify


def test_the_standard_dialect_follows_the_manual(api, either_yard):
    created = api("create_repo", repo_name="a/b/r", description="Text", enable_locking=True)
    repo = created["repo"]
    assert created["msg"] == "Created new repository `a/b/r`" and "job_id" not in created
    assert (repo["repo_type"], repo["landing_rev"], repo["last_changeset"]["revision"]) == ("hg", "tip", -1)
    assert [group["group_name"] for group in api("get_repo_groups")] == ["a", "a/b"]
    verify("hg", either_yard.root / "a/b/r")

    updated = api("update_repo", repoid="a/b/r", private=True)
    assert updated["msg"] == f"updated repo ID:{repo['repo_id']} `a/b/r`"
    assert updated["repository"] == {**repo, "private": True}
    assert api("invalidate_cache", repoid="a/b/r") == "Caches of repository `a/b/r`"
    assert api("get_repo_nodes", repoid="a/b/r", revision="tip", root_path="/") == []

    lock = api("lock", repoid="a/b/r", locked="true")
    assert lock["msg"] == "User `admin` set lock state for repo `a/b/r` to `true`"
    shown = api("get_repo", repoid="a/b/r")
    assert (shown["locked_by"], shown["locked_date"]) == ("admin", lock["locked_since"])
    assert api("lock", repoid="a/b/r")["locked_since"] == lock["locked_since"]

    team = api("create_user_group", group_name="team")["users_group"]["users_group_id"]
    granted = api("grant_user_group_permission", repoid="a/b/r", usersgroupid="team", perm="repository.write")
    assert granted["msg"] == "Granted perm: `repository.write` for group: `team` in repo: `a/b/r`"
    member = api("get_repo", repoid="a/b/r")["members"][-1]
    assert (member["type"], member["id"], member["name"], member["active"]) == ("users_group", team, "team", True)
    assert api("delete_repo", repoid="a/b/r") == {"msg": "Deleted repository `a/b/r`", "success": True}


def test_the_most_specific_grant_wins(api):
    ann = api.add_user("ann")
    api("create_repo", repo_name="r", repo_type="git")
    api("create_user_group", group_name="team")
    api("add_user_to_user_group", usergroupid="team", userid="ann")
    steps = [
        ("grant_user_group_permission", {"usergroupid": "team", "perm": "repository.admin"}, "admin"),
        ("grant_user_permission", {"userid": "ann", "perm": "repository.none"}, "none"),
        ("revoke_user_permission", {"userid": "ann"}, "admin"),
        ("revoke_user_group_permission", {"usergroupid": "team"}, "read"),
        ("update_repo", {"private": True}, "none"),
        ("update_repo", {"private": False}, "read"),
    ]
    for method, args, level in steps:
        api(method, repoid="r", **args)
        assert api("get_user", userid="ann")["permissions"]["repositories"] == {"r": f"repository.{level}"}
        assert (ann("get_repo", repoid="r") is None) == (level == "none")


def test_followers_paging_and_filters(api):
    ann = api.add_user("ann")
    for name in ["b_1", "a", "Проект", "bx1", "c"]:
        api("create_repo", repo_name=name, repo_type="git", private=name == "c")
    assert ann("follow_repo", repoid="a")["success"] and not ann("follow_repo", repoid="a")["success"]
    assert [user["username"] for user in api("get_repo", repoid="a")["followers"]] == ["admin", "ann"]

    def names(user, **args):
        return [repo["repo_name"] for repo in user("get_repos", **args)]

    assert names(ann, limit=2) + names(ann, limit="2", offset="2") == ["a", "b_1", "bx1", "Проект"]
    assert (names(api, name="B_"), names(api, name="%"), names(api, name="проект")) == (["b_1"], [], ["Проект"])
    assert [user["username"] for user in api("get_users", name="N", offset=1)] == ["ann"]


def test_names_are_unique_whatever_their_case_or_kind(api):
    api("create_repo", repo_name="Café/r", repo_type="git")
    for name in ["CAFÉ/R", "Cafe\u0301/r", "café", "café/r.git"]:
        assert "already exist" in api.error("create_repo", repo_name=name, repo_type="git"), name
    assert "inside a repository" in api.error("create_repo", repo_name="café/r/inner", repo_type="git")
    assert api("create_repo", repo_name="CAFÉ/s", repo_type="git")["repo"]["repo_name"] == "Café/s"


def test_of_racing_creations_one_wins(scaled):
    servers = [scaled.start("api").admin for _ in range(2)]
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda n: servers[n % 2].reply("create_repo", repo_name="g/" + "rR"[n // 4]), range(8)))
    assert sorted(reply.get("error_code", "") for reply in replies) == [""] + ["already_exists"] * 7
    assert len(list((scaled.root / "g").iterdir())) == 1


def test_data_found_at_a_name_is_never_overwritten(admin, yard):
    (yard.root / "taken").mkdir()
    (yard.root / "taken/precious").write_text("data")
    admin("create_repo", repo_name="r", repo_type="git")
    admin("create_repo_group", group_name="g")
    calls = [
        ("create_repo", {"repo_name": "taken"}),
        ("create_repo", {"repo_name": "taken/precious/r"}),
        ("fork_repo", {"repoid": "r", "fork_name": "taken"}),
        ("update_repo", {"repoid": "r", "name": "taken"}),
        ("update_repo_group", {"repogroupid": "g", "group_name": "taken"}),
    ]
    for method, args in calls:
        assert "other data already lies at `taken" in admin.error(method, **args)
    assert (yard.root / "taken/precious").read_text() == "data" and admin.names() == ["r"]


def test_renames_and_moves(api, either_yard, vcs, pushed):
    work = pushed(api, "a/r", vcs)
    group = api("create_repo_group", group_name="b")["repo_group"]["group_id"]
    steps = [({"name": "R"}, "a/R"), ({"group": group}, "b/R"), ({"name": "c/d/r"}, "c/d/r"), ({"group": ""}, "r")]
    current = "a/r"
    for args, expected in steps:
        assert api("update_repo", repoid=current, **args)["repository"]["repo_name"] == expected
        assert not (either_yard.root / current).exists()
        assert api("get_changeset", repoid=expected, raw_id="tip")["raw_id"] == work.head()
        current = expected


def test_a_fork_shares_files_but_outlives_its_parent(admin, yard, vcs, pushed, folder):
    work = pushed(admin, "parent", vcs)
    first = work.head()
    assert (
        admin.finish("fork_repo", repoid="parent", fork_name="fork")["result"]["msg"]
        == "Created fork of `parent` as `fork`"
    )
    assert any(path.is_file() and path.stat().st_nlink > 1 for path in (yard.root / "fork").rglob("*"))
    work.commit()
    assert work.push(admin.remote("parent"))[0]
    assert "attached forks" in admin.error("delete_repo", repoid="parent")
    assert admin("delete_repo", repoid="parent", forks="detach", wait=True)["msg"] == "Deleted repository `parent`"
    shutil.rmtree(yard.root / ".repoyard/trash")

    verify(vcs, yard.root / "fork")
    assert Work.clone(vcs, admin.remote("fork"), folder()).head() == first == admin.tip("fork")
    assert admin("get_repo", repoid="fork")["fork_of"] is None


def test_a_fork_of_a_repository_that_borrows_objects_stands_alone(admin, yard, folder):
    work = Work.new("git", folder())
    work.commit()
    Work.clone("git", work.path, yard.root / "borrower", "--bare", "--shared")
    admin("rescan_repos", wait=True)
    admin("fork_repo", repoid="borrower", fork_name="fork", wait=True)
    shutil.rmtree(work.path)
    verify("git", yard.root / "fork")


def test_deleting_forks_needs_every_one_and_is_whole(api, either_yard):
    ann, bob = api.add_user("ann"), api.add_user("bob")
    ann("create_repo", repo_name="top", repo_type="git")
    ann("fork_repo", repoid="top", fork_name="child", wait=True)
    bob("fork_repo", repoid="child", fork_name="grandchild", private=True, wait=True)
    refusal = ann.error("delete_repo", repoid="top", forks="delete", wait=True)
    assert "every one" in refusal and "grandchild" not in refusal and len(api.names()) == 3

    api.grant("grandchild", "ann", "admin")
    obstacle = either_yard.root / ".repoyard/trash" / str(api("get_repo", repoid="grandchild")["repo_id"]) / "data"
    obstacle.mkdir(parents=True)
    job = ann.finish("delete_repo", repoid="top", forks="delete")
    assert job["state"] == "failed" and all((either_yard.root / name).is_dir() for name in api.names())
    assert len(api.names()) == 3

    obstacle.rmdir()
    assert ann.ended(ann("retry_job", jobid=job["job_id"])["job_id"])["state"] == "succeeded"
    assert api.names() == [] and len(ann("get_deleted_repos")) == 3


def test_a_deleted_repository_comes_back_with_its_grants(api, vcs, pushed):
    ann, outsider = api.add_user("ann"), api.add_user("outsider")
    work = pushed(api, "g/r", vcs, private=True)
    api.grant("g/r", "ann", "write")
    before = api("get_repo", repoid="g/r")
    api("delete_repo", repoid="g/r")
    api("delete_repo_group", repogroupid="g")
    assert [repo["repo_name"] for repo in api("get_deleted_repos")] == ["g/r"]
    assert ann("get_deleted_repos") == outsider("get_deleted_repos") == []

    api("create_repo", repo_name="g/r", repo_type=vcs)
    assert "already exist" in api.error("restore_repo", repoid=before["repo_id"])
    api("delete_repo", repoid="g/r")
    api("restore_repo", repoid=before["repo_id"])
    assert api("get_repo", repoid="g/r") == before
    work.commit()
    assert work.push(ann.remote("g/r"))[0]
    assert api("restore_repo", repoid="g/r", name="other")["repo"]["last_changeset"]["revision"] == -1


def test_the_trash_is_emptied_after_its_retention(either_yard):
    admin = either_yard.start(trash_retention=1).admin
    admin("create_repo", repo_name="r", repo_type="git")
    admin("delete_repo", repoid="r")
    until(lambda: not any((either_yard.root / ".repoyard/trash").iterdir()), "the trash is empty")
    assert "does not exist" in admin.error("restore_repo", repoid="r")
    either_yard.wait_until_clean()


@pytest.mark.parametrize("change", ["rename", "delete"])
def test_a_change_that_meets_a_running_pull_ends_consistently(admin, yard, upstream, change):
    admin("create_repo", repo_name="r", repo_type=upstream.vcs, clone_uri=upstream.url, wait=True)
    newest = upstream.work.commit()
    upstream.stall()
    job = admin("pull", repoid="r")["job_id"]
    upstream.wait_for_request()
    admin("update_repo", repoid="r", name="moved") if change == "rename" else admin("delete_repo", repoid="r")
    upstream.flowing.set()

    assert admin.ended(job)["state"] == ("succeeded" if change == "rename" else "cancelled")
    yard.wait_until_clean()
    assert not (yard.root / "r").exists()
    if change == "rename":
        assert admin.tip("moved") == newest
        verify(upstream.vcs, yard.root / "moved")


def test_a_move_that_the_database_never_committed_is_undone_at_the_next_start(yard):
    server = yard.start()
    server.admin("create_repo", repo_name="r", repo_type="git")
    server.stop()
    (yard.root / "r").rename(yard.root / "half-moved")
    inode = (yard.root / "half-moved").stat().st_ino
    (yard.root / ".repoyard/moves.json").write_text(
        f'{{"id": 7, "moves": [[{{"from": "r", "to": "half-moved"}}, {inode}]]}}'
    )
    assert yard.start().admin("get_repo_refs", repoid="r")["branches"] == {}
    assert not (yard.root / "half-moved").exists()
