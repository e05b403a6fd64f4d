"""Keeping accounts and user groups in step with a real OpenLDAP."""

import pytest

from support.api import Api
from support.console import Visitor
from support.services import until
from support.slapd import GROUPS, PEOPLE, group, person


def start(yard, slapd, **more):
    return yard.start(**slapd.settings, ldap_group_base_dn=GROUPS, **more).admin


def groups(admin):
    found = {
        one["group_name"]: admin("get_user_group", usergroupid=one["users_group_id"])
        for one in admin("get_user_groups")
    }
    return {name: sorted(user["username"] for user in one["members"]) for name, one in found.items()}


def state(admin):
    return groups(admin), {user["username"]: user["active"] for user in admin("get_users")}


def test_groups_follow_and_leavers_lose_their_keys(either_yard, slapd):
    slapd.add_people("ann", "bob", "cat", "local", "idle")
    slapd.add(f"cn=Doe\\, Jo,{PEOPLE}", objectClass="inetOrgPerson", sn="Doe", uid="jo")
    slapd.add_group("inner", person("ann"), person("local"), group("outer"))
    slapd.add_group("outer", "UID=Bob, OU=People, DC=t", group("inner"))
    slapd.add(group("unique"), objectClass="groupOfUniqueNames", uniqueMember=f"cn=Doe\\2C Jo,{PEOPLE}#'01'B")
    slapd.add(group("posix"), objectClass="posixGroup", gidNumber="7", memberUid=["cat", "nobody"])
    slapd.add_group("ours", person("ann"))
    slapd.add_group("odd/name", person("ann"))
    admin = start(either_yard, slapd)
    admin.add_user("local")
    admin("create_user_group", group_name="ours")
    admin("add_user_to_user_group", usergroupid="ours", userid="local")

    before, preview = state(admin), admin("sync_ldap", dry_run=True, wait=True)
    assert state(admin) == before and preview["dry_run"]
    done = admin("sync_ldap", wait=True)
    assert {**done, "msg": "", "dry_run": True} == {**preview, "msg": ""}
    assert set(done["skipped"]) == {"local", "ours", "odd/name"}
    both = ["ann", "bob"]
    assert groups(admin) == {"inner": both, "outer": both, "unique": ["jo"], "posix": ["cat"], "ours": ["local"]}

    admin("create_repo", repo_name="r", private=True)
    admin("grant_user_group_permission", repoid="r", usergroupid="outer", perm="repository.read")
    admin("add_user_to_user_group", usergroupid="posix", userid="local")
    ann, bob = (Api(admin.url, admin("get_user", userid=name)["api_key"]) for name in both)
    assert ann("get_repo", repoid="r") and bob("get_repo", repoid="r")
    slapd.delete(person("bob"))
    slapd.delete(group("posix"))
    slapd.replace(group("outer"), "member", person("cat"))
    visitor = Visitor(admin.url)
    visitor.sign_in(api_key=admin.key)
    job = admin.finish("sync_ldap", adopt_groups=True)
    assert (
        job["result"]["deactivated_users"] == ["bob"]
        and "outer: ann, bob" in visitor.send(f"_admin/jobs/{job['job_id']}").text
    )
    assert "invalid_api_key" in bob.error("get_user") and ann("get_repo", repoid="r") is None
    assert groups(admin) == {
        "inner": ["ann", "cat"],
        "outer": ["cat"],
        "unique": ["jo"],
        "posix": ["local"],
        "ours": ["ann", "local"],
    }
    again = admin("sync_ldap", wait=True)
    assert not any(again[part] for part in ("joined", "left", "created_users", "created_groups", "deactivated_users"))


@pytest.mark.parametrize("fault", ["down", "cut off", "nobody", "most left", "no groups"])
def test_a_doubtful_answer_changes_nothing(yard, slapd, fault):
    people = ["ann", "bob", "cat", "dan", "eve"]
    slapd.add_people(*people)
    slapd.add_group("team", *map(person, people))
    admin = start(yard, slapd, job_attempts=1)
    admin("sync_ldap", wait=True)
    before = state(admin)
    for name in {"nobody": people, "most left": people[:3]}.get(fault, people[:1]):
        slapd.delete(person(name))
    if fault == "no groups":
        slapd.delete(group("team"))
    if fault in ("down", "cut off"):
        slapd.close()
    if fault == "cut off":
        slapd.start(most_entries=3)
    words = {"down": "cannot ask the directory", "cut off": "sizeLimitExceeded"}.get(fault, "`force`")
    assert words in admin.error("sync_ldap", wait=True)
    assert state(admin) == before
    assert (admin.reply("sync_ldap", force=True, wait=True)["error"] is None) == (words == "`force`")


def test_the_schedule_reads_every_page(yard, slapd):
    people = [f"user{number}" for number in range(600)]
    slapd.add_people(*people)
    slapd.add_group("all", *map(person, people))
    admin = start(yard, slapd, ldap_sync_interval="2s")
    until(lambda: groups(admin) == {"all": sorted(people)}, "the first sync has run")
    slapd.delete(person("user599"))
    until(lambda: not admin("get_user", userid="user599")["active"], "a later one has run")
    assert sum(user["active"] for user in admin("get_users")) == 600
