"""Repository groups and their transfer."""

import json
from concurrent.futures import ThreadPoolExecutor

from support.api import request

ROLE_FIELDS = """id access_level role_namecn role_namen source_id source_type user_id notification_level created_at
    updated_at created_by_id invite_email invite_token invite_accepted_at requested_at expires_at limited
    isProjectAdmin isGroupCreator isRepoCreator roleShowFlag""".split()


def group_names(api):
    return [group["group_name"] for group in api("get_repo_groups")]


def test_a_moved_group_takes_everything_along(api, either_yard, pushed):
    work = pushed(api, "Ünï/sub/r", "git")
    for name in ["Ünï/hg", "Ünï/gone", "Ünïcode/stays"]:
        api("create_repo", repo_name=name)
    api("delete_repo", repoid="Ünï/gone")
    api("create_repo_group", group_name="top")
    moved = api("update_repo_group", repogroupid="ünï", parent="top", group_name="new")["repo_group"]
    assert (moved["group_name"], moved["parent_group"], moved["repositories"]) == ("top/new", "top", ["top/new/hg"])
    assert api.names() == ["top/new/hg", "top/new/sub/r", "Ünïcode/stays"]
    assert api("get_changeset", repoid="TOP/NEW/sub/r", raw_id="tip")["raw_id"] == work.head()
    assert not (either_yard.root / "Ünï").exists()
    assert api("restore_repo", repoid="top/new/gone")["success"]

    api("update_repo_group", repogroupid="top", group_name="Top")
    api("update_repo_group", repogroupid="top/new/sub", parent="")
    assert group_names(api) == ["sub", "Top", "Top/new", "Ünïcode"]
    assert all((either_yard.root / name).is_dir() for name in api.names())


def test_a_move_that_cannot_be_whole_does_not_happen(api, either_yard):
    long = "a/b/" + "x" * 245
    api("create_repo", repo_name=long, repo_type="git")
    assert "into itself" in api.error("update_repo_group", repogroupid="a", parent="a/b")
    assert "into itself" in api.error("update_repo_group", repogroupid="a", parent="a")
    assert "cannot move with it" in api.error("update_repo_group", repogroupid="a", group_name="much-longer-name")
    assert "invalid `description`" in api.error(
        "update_repo_group", repogroupid="a", group_name="c", description="x" * 20_000
    )
    assert "still holds" in api.error("delete_repo_group", repogroupid="a")
    assert group_names(api) == ["a", "a/b"] and api.names() == [long] and (either_yard.root / long).is_dir()


def transfer(user, group, body):
    text = body if isinstance(body, str) else json.dumps(body)
    response = request(f"{user.url}/v4/groups/{group}/transfer", "PUT", text, {"X-Auth-Token": user.key})
    assert response.headers["Content-Type"] == "application/json"
    return response.status, response.json()


def setting(api):
    users = {name: api.add_user(name) for name in ("top", "ann", "bob")}
    ids = {name: user("get_user")["user_id"] for name, user in users.items()}
    outer = api("create_repo_group", group_name="outer", owner="top")["repo_group"]["group_id"]
    inner = api("create_repo_group", group_name="inner", parent="outer", owner="ann")["repo_group"]["group_id"]
    return users, ids, outer, inner


def test_a_transfer_changes_only_the_groups_owner(api):
    users, ids, outer, inner = setting(api)
    users["ann"]("create_repo", repo_name="outer/inner/deep/r", repo_type="git")
    status, unchanged = transfer(users["ann"], inner, {})
    assert (status, unchanged["creator_id"], unchanged["my_role"]["access_level"]) == (200, ids["ann"], 50)

    status, reply = transfer(users["ann"], inner, {"owner_id": ids["bob"]})
    role = reply.pop("my_role")
    names = {"full_name": "outer / inner", "full_path": "outer/inner", "name": "inner"}
    assert (status, reply) == (200, {"id": inner, "parent_id": outer, "creator_id": ids["bob"], **names})
    assert list(role) == ROLE_FIELDS
    assert (role["access_level"], role["source_id"], role["user_id"]) == (20, inner, ids["ann"])
    assert [group["owner"] for group in api("get_repo_groups")] == ["top", "bob", "ann"]
    assert api("get_repo", repoid="outer/inner/deep/r")["owner"] == "ann"

    api("grant_user_permission_to_repo_group", repogroupid=inner, userid="bob", perm="group.write")
    assert transfer(users["bob"], inner, {"owner_id": str(ids["ann"])})[1]["my_role"]["access_level"] == 30
    role = transfer(users["top"], inner, {"owner_id": ids["bob"]})[1]["my_role"]
    assert (role["access_level"], role["source_id"]) == (50, outer)
    assert transfer(api, inner, "")[1]["my_role"]["access_level"] == 40


def test_refusals_have_the_manuals_shape(api):
    users, ids, outer, inner = setting(api)
    asleep = api("create_user", username="asleep", email="asleep@example.com", active=False)["user"]["user_id"]
    stranger = type(api)(api.url, "wrong")
    expired = {"error_code": "DEV.00000003", "error_msg": "Authentication information expired."}
    assert transfer(stranger, inner, {}) == (401, expired)
    status, reply = transfer(users["ann"], outer, {"owner_id": ids["ann"]})
    assert (status, reply["error_code"]) == (403, "CH.004403") and reply["error_msg"].startswith(
        "Insufficient permissions."
    )

    owners = [{"owner_id": owner} for owner in (0, 2**31, "x", 1.5, True, 999, asleep, 1)]
    for group, body in [
        ("x", {}),
        (0, {}),
        (2**31, {}),
        ("%ff", {}),
        *((inner, body) for body in [*owners, "{", [], {"owner": 3}]),
    ]:
        status, reply = transfer(api, group, body)
        assert (status, set(reply)) == (400, {"error_code", "error_msg"}), (group, body)

    api("revoke_user_permission_from_repo_group", repogroupid=inner, userid="default")
    hidden, unknown = transfer(users["bob"], inner, {}), transfer(users["bob"], 999, {})
    assert hidden[0] == 404 and json.dumps(hidden).replace(f"`{inner}`", "`999`") == json.dumps(unknown)
    assert api("get_repo_group", repogroupid=inner)["owner"] == "ann"


def test_two_transfers_at_once_leave_one_owner(api):
    users, ids, _, inner = setting(api)
    with ThreadPoolExecutor(2) as pool:
        replies = list(pool.map(lambda name: transfer(users["ann"], inner, {"owner_id": ids[name]}), ["top", "bob"]))
    assert sorted(status for status, _ in replies) == [200, 403]
    group = api("get_repo_group", repogroupid=inner)
    assert [member["name"] for member in group["members"]] == ["default", group["owner"]] and group["owner"] != "ann"
