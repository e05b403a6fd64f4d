"""Signing in through a real OpenLDAP, and through a proxy."""

import contextlib
import signal
import urllib.parse

import pytest

from support.api import basic, request
from support.console import Visitor
from support.slapd import GROUPS, PEOPLE, READER_PASSWORD, Slapd, person
from support.vcs import Work, attempt


def sign_in(admin, name, password=None):
    """Reads a view that only users see."""
    password = f"{name}'s password" if password is None else password
    return request(f"{admin.url}/_admin/journal/rss", headers=basic(name, password))


def remote(admin, name, repo):
    password = urllib.parse.quote(f"{name}'s password", safe="")
    return admin.url.replace("//", f"//{name}:{password}@") + f"/{repo}"


def names(admin):
    return [user["username"] for user in admin("get_users")]


def test_the_first_sign_in_makes_the_account_that_the_entry_names(either_yard, slapd):
    slapd.add_people("Ann")
    server = either_yard.start(**slapd.settings)
    admin = server.admin
    assert [sign_in(admin, typed, "Ann's password").status for typed in (" aNN ", "ann@corp.example")] == [200, 200]
    assert names(admin) == ["admin", "Ann"]
    ann = admin("get_user", userid="ann")
    shown = [ann[field] for field in ("firstname", "email", "extern_type", "extern_name", "admin")]
    assert shown == ["Zoë", "Ann@corp.example", "ldap", person("Ann"), False]

    visitor = Visitor(admin.url)
    visitor.sign_in(username="ann", password="Ann's password")
    assert "come from the directory" in visitor.send("_admin/account").text
    refusal = type(admin)(admin.url, ann["api_key"]).error("change_password", new_password="a way around")
    assert "directory" in refusal
    slapd.replace(person("Ann"), "userPassword", " nëw: ")
    assert sign_in(admin, "ann", " nëw: ").status == 200
    admin("update_user", userid="ann", active=False)
    assert sign_in(admin, "Ann").status == 401
    assert "'s password" not in server.log and READER_PASSWORD not in server.log


def test_a_clone_and_a_push_share_one_bind(yard, slapd, vcs, folder):
    slapd.add_people("ann")
    admin = yard.start(**slapd.settings).admin
    admin("create_user", username="ann", email="old@example.com", extern_type="LDAP")
    admin("create_repo", repo_name="r", repo_type=vcs, private=True, owner="ann")
    work = Work.clone(vcs, remote(admin, "ann", "r"), folder())
    head = work.commit()
    assert work.push(remote(admin, "ann", "r"))[0]
    assert admin("get_repo", repoid="r")["last_changeset"]["raw_id"] == head
    assert slapd.binds_as(person("ann")) == 1
    assert admin("get_user", userid="ann")["email"] == "ann@corp.example"


def test_nobody_gets_in_who_should_not(yard, slapd):
    slapd.add_people("admin", "default", "local", "ann", "old", "twin", "outside")
    slapd.add(f"cn=Other,{PEOPLE}", objectClass="inetOrgPerson", sn="T", uid="twin", userPassword="other")
    slapd.replace(person("outside"), "sn", "Guest")
    admin = yard.start(**slapd.settings, ldap_filter="sn=T*").admin
    admin("create_user", username="local", email="ann@corp.example", password="local password")
    admin("create_user", username="old", email="old@example.com", password="stored password", ldap_dn=person("old"))
    refused = [(name, None) for name in ("admin", "default", "local", "twin", "outside")]
    refused += [("ann", ""), ("ann", "wrong"), ("twin", "other"), ("old", "stored password")]
    refused += [(typed, "ann's password") for typed in ("a*", "ann)(uid=*", "ann\0", "a" * 5000)]
    # The directory takes these for `local` and `admin`.
    refused += [("ｌocal", "local's password"), ("ａdmin", "admin's password")]
    assert [sign_in(admin, *pair).status for pair in refused] == [401] * len(refused)
    assert names(admin) == ["admin", "local", "old"]

    assert [sign_in(admin, *pair).status for pair in (["local", "local password"], ["old"], ["ann"])] == [200] * 3
    assert [admin("get_user", userid=name)["email"] for name in ("local", "ann")] == ["ann@corp.example", None]


@pytest.mark.parametrize("way", ["ldaps", "starttls"])
def test_tls_is_verified(yard, slapd, way):
    slapd.add_people("ann")
    chosen = {"ldap_url": slapd.tls_url} if way == "ldaps" else {"ldap_starttls": "True"}
    yard.settings |= {**slapd.settings, **chosen}
    doubting = yard.start()
    assert sign_in(doubting.admin, "ann").status == 503 and slapd.binds_as("cn=reader,dc=t") == 0
    assert "certificate" in yard.command("doctor").stdout
    doubting.stop()
    assert sign_in(yard.start(ldap_ca_file=slapd.certificates.authority).admin, "ann").status == 200


def test_a_dead_or_silent_server_is_passed_over_and_explained(yard, slapd, closed_port, tmp_path):
    with contextlib.closing(Slapd(tmp_path / "silent")) as silent:
        silent.process.send_signal(signal.SIGSTOP)
        slapd.add_people("ann", "bob")
        urls = f"ldap://127.0.0.1:{closed_port}, {silent.url}, {slapd.url}"
        admin = yard.start(**{**slapd.settings, "ldap_url": urls}).admin
        assert sign_in(admin, "ann").status == 200
    slapd.close()
    admin("create_user", username="local", email="local@example.com", password="local password")
    assert sign_in(admin, "local", "local password").status == 200
    assert sign_in(admin, "ann", admin("get_user", userid="ann")["api_key"]).status == 200
    for vcs, command in [("git", "ls-remote"), ("hg", "identify")]:
        admin("create_repo", repo_name=vcs, repo_type=vcs, private=True)
        assert "directory cannot be reached" in attempt(vcs, command, remote(admin, "bob", vcs))[1]
    slapd.start()
    assert sign_in(admin, "bob").status == 200


def test_users_can_search_as_themselves_and_wait_for_an_admin(yard, slapd):
    slapd.add_people("ann")
    own = {"ldap_bind_dn": person("$login"), "ldap_bind_password": None, "activate_external_users": "no"}
    admin = yard.start(**{**slapd.settings, **own}).admin
    assert sign_in(admin, "ann").status == 401
    admin("update_user", userid="ann", active=True)
    assert [sign_in(admin, "ann", password).status for password in ("wrong", None)] == [401, 200]
    assert "ldap_bind_password" in admin.error("sync_ldap")


def test_doctor_names_what_is_wrong(yard, slapd):
    slapd.add_people("ann", "bob", "cat")
    slapd.add_group("team", person("ann"))
    yard.settings |= slapd.settings
    yard.start()
    good = yard.command("doctor", ldap_group_base_dn=GROUPS)
    assert good.returncode == 0 and "3 people, 3 of them with an e-mail address, and 1 groups" in good.stdout
    mistakes = [
        ({"ldap_bind_password": "wrong"}, "refuses `ldap_bind_dn`"),
        ({"ldap_base_dn": "ou=nobody,dc=t"}, "noSuchObject"),
        ({"ldap_base_dn": None}, "needs `ldap_base_dn`"),
        ({"ldap_login_attribute": "sAMAccountName"}, "nobody under"),
        ({"ldap_filter": "(uid=%s)"}, "no placeholder"),
        ({"ldap_url": "ldap.example.com"}, "ldaps://"),
    ]
    for mistake, words in mistakes:
        done = yard.command("doctor", **mistake)
        assert done.returncode == 1 and words in done.stdout and READER_PASSWORD not in done.stdout, done.stdout


def test_only_a_trusted_proxy_names_the_user(yard):
    yard.settings["proxy_user_header"] = "X-Forwarded-User"
    assert "trusted_proxies" in yard.command("serve").stderr

    def visit(admin, name, path="_admin/journal/rss", **more):
        return request(f"{admin.url}/{path}", headers={"X-Forwarded-User": name, **more})

    direct = yard.start(trusted_proxies="10.0.0.1")
    assert visit(direct.admin, "dan", **{"X-Forwarded-For": "10.0.0.1"}).status == 401
    assert names(direct.admin) == ["admin"]
    direct.stop()

    admin = yard.start(trusted_proxies="127.0.0.1").admin
    assert [visit(admin, name).status for name in ("CORP\\dan", "Dan@CORP.EXAMPLE")] == [200, 200]
    assert visit(admin, "dan", **basic("dan", "known to the proxy alone")).status == 200
    assert [visit(admin, name).status for name in ("admin", "default", "<b>", "(null)")] == [403, 403, 403, 401]
    assert names(admin) == ["admin", "dan"] and admin("get_user", userid="dan")["extern_type"] == "container"

    admin("create_repo", repo_name="r", repo_type="git", owner="dan")
    push = "r/info/refs?service=git-receive-pack"
    assert [visit(admin, "dan", push, **more).status for more in ({}, {"Origin": "https://example.com"})] == [200, 401]

    def post(token):
        form = urllib.parse.urlencode({"csrf": token, "firstname": "Daniel"}).encode()
        return request(
            f"{admin.url}/_admin/do/update_profile", "POST", form, headers={"X-Forwarded-User": "dan"}
        ).status

    def token_of(name):
        return visit(admin, name, "_admin/account").text.split('name="csrf" value="')[1].split('"')[0]

    assert [post(token) for token in ("", "guess", token_of("eve"))] == [403] * 3
    post(token_of("dan"))
    assert admin("get_user", userid="dan")["firstname"] == "Daniel"
