"""Upstream credentials and API keys reach nobody whom they were not meant for."""

import pytest

from support.api import Api, request
from support.console import Visitor
from support.services import until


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


@pytest.mark.parametrize("is_admin", [False, True])
def test_an_expiring_key_sees_no_other_and_makes_none_that_lasts_longer(admin, is_admin):
    ann = admin.add_user("ann", admin=is_admin)
    lasting = ann("create_api_key", idempotency_key="first")["api_key"]
    made = ann("create_api_key", expires="1h")
    brief = Api(admin.url, made["api_key"])
    ann("create_repo", repo_name="r", repo_type="git")
    visitor = Visitor(admin.url)
    visitor.sign_in(api_key=brief.key)

    # The main key asks first, so that its answers are in the cache.
    reads = [("get_user", {}), ("get_users", {}), ("get_repo", {"repoid": "r"}), ("get_api_keys", {"userid": "admin"})]
    seen = [[caller.reply(method, **args) for caller in (ann, brief)][1] for method, args in reads]
    seen += [brief.reply("create_api_key", idempotency_key="first"), visitor.send("_admin/account").text]
    assert [key for key in (ann.key, lasting, admin.key) if key in str(seen)] == []
    assert brief("get_api_keys") == [made]

    for longer in ("never", "2h", "2099-01-01"):
        assert "lasts longer" in brief.error("create_api_key", expires=longer)
    child = brief("create_api_key", idempotency_key="second")
    assert child["expires_on"] == made["expires_on"] and brief("create_api_key", idempotency_key="second") == child
    assert brief("create_api_key", expires="1m")["expires_on"] < made["expires_on"]
    assert "forbidden" in brief.error("reset_api_key")
    assert "forbidden" in brief.error("change_password", new_password="for good")
    visitor.submit("_admin/account", "_admin/do/create_api_key", description="From the console")
    assert ann("get_api_keys")[-1]["expires_on"] == made["expires_on"]


def test_a_sign_in_ends_with_its_key(admin):
    visitor = Visitor(admin.url)
    assert visitor.sign_in(api_key=admin("create_api_key", expires="3")["api_key"]).status == 303
    until(lambda: not visitor.is_signed_in(), "the sign-in ends")
