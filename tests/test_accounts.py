"""Users, keys, address ranges and global permissions."""

import time
import urllib.parse
from concurrent.futures import ThreadPoolExecutor

from support.api import Api, basic, request
from support.console import Visitor
from support.services import until
from support.vcs import Work


def test_a_user_is_shown_as_the_manual_says(api):
    created = api("create_user", username="ann", email="ann@example.com", extern_type="ldap", extern_name="uid=ann")
    api("add_user_email", userid="ann", email="second@example.com")
    user = api("get_user", userid="ANN")
    assert created["msg"] == "created new user `ann`" and len(user["api_key"]) == 40 and user["api_key"].isalnum()
    expected = {"firstname": None, "emails": ["second@example.com"], "ldap_dn": "uid=ann", "ip_addresses": []}
    assert {name: user[name] for name in expected} == expected
    assert {"hg.create.repository", "hg.fork.repository", "repository.read"} <= set(user["permissions"]["global"])
    assert api("get_user", userid="nobody") is None and api("get_user_group", usergroupid="none") is None
    assert "already exist" in api.error("create_user", username="bob", email="Second@example.com")


def test_user_groups_answer_to_both_manuals(api):
    api.add_user("ann")
    assert api("create_users_group", group_name="a")["msg"] == "created new users group `a`"
    assert api("create_user_group", group_name="b", active="false")["users_group"]["active"] is False
    assert api("add_user_user_group", usersgroupid="a", userid="ann")["msg"] == "added member `ann` to a user group `a`"
    assert api("add_user_to_users_group", usersgroupid="a", userid="ann")["success"] is False
    assert [member["username"] for member in api("get_users_group", usersgroupid="a")["members"]] == ["ann"]
    removed = api("remove_user_from_user_group", usersgroupid="a", userid="ann")
    assert removed == {"msg": "removed member ann from user group a", "success": True}


def test_keys_expire_and_can_be_revoked_or_reset(api):
    ann = api.add_user("ann")
    lasting, brief = ann("create_api_key", description="CI"), ann("create_api_key", expires="2s")
    assert Api(api.url, lasting["api_key"])("get_user")["username"] == "ann"
    assert [key["description"] for key in ann("get_api_keys")] == ["", "CI", ""]
    until(lambda: Api(api.url, brief["api_key"]).reply("get_user")["error"] == "Invalid API key", "the key expires")
    assert "future date" in ann.error("create_api_key", expires="2001-01-01")
    assert "only reset" in ann.error("revoke_api_key", key_id=ann("get_api_keys")[0]["key_id"])

    ann("revoke_api_key", key_id=lasting["key_id"])
    fresh = Api(api.url, ann("reset_api_key")["api_key"])
    assert [Api(api.url, key).reply("get_user")["error"] for key in (lasting["api_key"], ann.key)] == [
        "Invalid API key"
    ] * 2
    assert fresh("get_user")["api_key"] == fresh.key


def test_address_ranges_hold_on_every_route(yard):
    admin = yard.start(trusted_proxies="127.0.0.1").admin
    ann = admin.add_user("ann", password="secret")
    ann("create_repo", repo_name="g/r", repo_type="git")
    admin("add_user_ip", userid="ann", ip_addr="192.0.2.0/24")
    assert admin("get_ip", userid="ann")["user_ips"] == [
        {"ip_addr": "192.0.2.0/24", "ip_range": ["192.0.2.0", "192.0.2.255"]}
    ]

    def statuses(address):
        via = {"X-Forwarded-For": address}
        call = f'{{"id": 1, "api_key": "{ann.key}", "method": "get_user", "args": {{}}}}'
        return [
            403 if request(f"{ann.url}/_admin/api", "POST", call, via).json()["error"] else 200,
            request(f"{ann.url}/g/r/feed/atom?api_key={ann.key}", headers=via).status,
            request(f"{ann.url}/g/r/info/refs?service=git-upload-pack", headers=via | basic("ann", "secret")).status,
            request(f"{ann.url}/v4/groups/1/transfer", "PUT", "{}", via | {"X-Auth-Token": ann.key}).status,
        ]

    assert statuses("192.0.2.9") == [200] * 4
    assert statuses("192.0.2.9, 198.51.100.1") == [403] * 4
    untrusting = yard.start().url
    claim = {"X-Forwarded-For": "192.0.2.9", **basic("ann", ann.key)}
    assert request(f"{untrusting}/g/r/feed/atom", headers=claim).status == 403


def test_global_permissions_decide_who_creates_and_forks(api):
    ann = api.add_user("ann")
    api("create_repo", repo_name="r", repo_type="git")
    api("set_global_permissions", userid="default", create_repo=False)
    assert "hg.create.repository" in ann.error("create_repo", repo_name="a", repo_type="git")
    assert "hg.create.repository" in ann.error("fork_repo", repoid="r", fork_name="a")

    api("create_user_group", group_name="makers")
    api("add_user_to_user_group", usergroupid="makers", userid="ann")
    api("set_global_permissions", usergroupid="makers", create_repo=True)
    api("set_global_permissions", userid="ann", fork_repo=False)
    assert ann("create_repo", repo_name="a", repo_type="git")["repo"]["owner"] == "ann"
    assert "hg.fork.repository" in ann.error("fork_repo", repoid="r", fork_name="b")
    api("set_global_permissions", userid="ann", inherit=True)
    assert ann.finish("fork_repo", repoid="r", fork_name="b")["state"] == "succeeded"


def test_the_last_active_admin_stays(api):
    api.add_user("asleep", admin=True, active=False)
    for method, args in [("delete_user", {}), ("update_user", {"admin": False}), ("update_user", {"active": False})]:
        assert "last active administrator" in api.error(method, userid="admin", **args)
    api("update_user", userid="asleep", active=True)
    assert api("delete_user", userid="admin", idempotency_key="bye")["user"] is None


def test_a_locked_out_operator_gets_a_new_key(api, either_yard):
    api("add_user_ip", userid="admin", ip_addr="192.0.2.1")
    assert "not allowed" in api.error("get_user")
    assert "192.0.2.1/32" in either_yard.command("admin-key").stderr
    key = either_yard.command("admin-key", "--clear-ip-ranges").stdout.strip()
    assert Api(api.url, key)("get_user")["admin"] and api.reply("get_user")["error"] == "Invalid API key"


def test_a_revocation_holds_at_once_on_every_process(scaled):
    first, second = scaled.start("api").admin, scaled.start("api").admin
    ann = Api(second.url, first.add_user("ann").key)
    first("create_repo", repo_name="r", repo_type="git", private=True)
    for _ in range(20):
        first.grant("r", "ann", "read")
        assert ann("get_repo", repoid="r") and ann.names() == ["r"]
        first("revoke_user_permission", repoid="r", userid="ann")
        assert ann("get_repo", repoid="r") is None and ann.names() == []
    first("update_user", userid="ann", active=False)
    assert ann.reply("get_repos")["error"] == "Invalid API key"


def test_cached_results_follow_changes_to_single_repositories(either_yard, redis):
    writer, reader = (either_yard.start("api", redis_url=redis.url).admin for _ in range(2))
    for name in ("a", "b"):
        writer("create_repo", repo_name=name, repo_type="git")
    holders = {"a": None, "b": None}
    # Enough of them that the list of touched repositories starts anew on the way.
    for step in range(1100):
        name = "ab"[step % 3 == 0]
        holders[name] = None if holders[name] else "admin"
        writer("lock", repoid=name, locked=bool(holders[name]))
        if step < 20 or step > 980:
            assert {repo["repo_name"]: repo["locked_by"] for repo in reader("get_repos")} == holders
            assert {name: reader("get_repo", repoid=name)["locked_by"] for name in holders} == holders


def test_wrong_passwords_are_slowed_down_and_then_refused(admin):
    ann = admin.add_user("ann", password="right")
    admin("create_repo", repo_name="r", repo_type="git")

    def status(password):
        return request(f"{admin.url}/r/feed/atom", headers=basic("ann", password)).status

    assert status("right") == 200
    assert [status("wrong") for _ in range(3)] == [401] * 3
    started = time.monotonic()
    assert status("wrong") == 401 and time.monotonic() - started >= 0.25
    with ThreadPoolExecutor(30) as pool:
        assert set(pool.map(status, ["wrong"] * 30)) == {401, 429}
    assert status("right") == 429 and status(ann.key) == 200


def test_secrets_are_stored_encrypted_or_hashed(yard):
    server = yard.start()
    ann = server.admin.add_user("ann", password="marker-password")
    server.stop()
    stored = b"".join(path.read_bytes() for path in (yard.folder / "data").iterdir()) + server.log.encode()
    assert b"$argon2id$" in stored
    assert not any(secret.encode() in stored for secret in ("marker-password", ann.key, server.admin.key))
    assert (yard.folder / "data/secret_key").stat().st_mode & 0o777 == 0o600


def test_claiming_an_address_blocks_nobody(api):
    squatter, ann = api.add_user("squatter"), api.add_user("ann")
    for name in ("new", "changed", "given", "shared"):
        squatter("add_user_email", email=f"{name}@example.com")
    api.add_user("new")
    api("update_user", userid="ann", email="Changed@example.com")
    api("add_user_email", userid="ann", email="given@example.com")
    ann("add_user_email", email="shared@example.com")

    assert squatter("get_user")["emails"] == ["shared@example.com"]
    assert ann("get_user")["emails"] == ["given@example.com", "shared@example.com"]
    for name in ("new", "given", "shared"):
        assert "already exist" in squatter.error("add_user_email", email=f"{name}@example.com")


def test_an_email_address_works_as_the_user_name(admin, pushed, folder, vcs):
    squatter = admin.add_user("squatter", password="the squatter's")
    ann = admin.add_user("ann", password="ann's")
    for user in (squatter, ann):
        user("add_user_email", email="ann@home.example")
    head = pushed(ann, "r", vcs, private=True).head()

    for address in ("Ann@Example.com", "ann@home.example"):
        remote = Api(admin.url, "ann's", urllib.parse.quote(address)).remote("r")
        assert Work.clone(vcs, remote, folder()).head() == head
        visitor = Visitor(admin.url)
        visitor.sign_in(username=f" {address} ", password="ann's")
        assert visitor.send("r").status == 200
    assert request(f"{admin.url}/r", headers=basic("ann@home.example", "the squatter's")).status == 404
    assert request(f"{admin.url}/r", headers=basic("ann@example.com", "the squatter's")).status == 401
