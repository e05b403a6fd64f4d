"""Gives a new Kallithea 0.7 a directory user with an SSH key, through its own forms, and writes directory.sql from it.

That Kallithea needs `ssh_enabled = true` and the Python module `ldap`.
Run from tests/: python -m imported.record_directory URL KEY ROOT DATABASE ADMIN_PASSWORD
"""

import contextlib
import http.cookiejar
import re
import sqlite3
import sys
import tempfile
import urllib.parse
import urllib.request
from pathlib import Path

from imported.record import HERE, fill_with_history
from support.api import Api
from support.slapd import PEOPLE, READER, READER_PASSWORD, Slapd
from support.sshd import Laptop

REPOSITORIES = {"team/tool": "git", "team/notes": "hg"}


class Forms:
    def __init__(self, url: str, name: str, password: str) -> None:
        cookies = urllib.request.HTTPCookieProcessor(http.cookiejar.CookieJar())
        self.url, self.opener = url, urllib.request.build_opener(cookies, urllib.request.ProxyHandler({}))
        self.send("_admin/login", username=name, password=password)

    def send(self, page: str, **fields: object) -> None:
        form = self.opener.open(f"{self.url}/{page}", timeout=60).read().decode()
        token = re.findall(r'name="_session_csrf_secret_token"[^>]*value="(\w+)"', form)[0]
        body = urllib.parse.urlencode({"_session_csrf_secret_token": token, **fields}).encode()
        self.opener.open(f"{self.url}/{page}", body, timeout=60).read()


def turn_ldap_on(admin: Forms, slapd: Slapd) -> None:
    plugins = ",".join(f"kallithea.lib.auth_modules.auth_{name}" for name in ("internal", "ldap"))
    ldap = {"enabled": "True", "host": "127.0.0.1", "port": slapd.port, "tls_kind": "PLAIN", "tls_reqcert": "DEMAND"}
    ldap |= {"dn_user": READER, "dn_pass": READER_PASSWORD, "base_dn": PEOPLE, "search_scope": "ONELEVEL"}
    ldap |= {"filter": "(objectClass=inetOrgPerson)", "cacertdir": "", "attr_login": "uid", "attr_email": "mail"}
    ldap |= {"attr_firstname": "givenName", "attr_lastname": "sn"}
    fields = {f"auth_ldap_{name}": value for name, value in ldap.items()}
    # The first round only makes the plug-in's fields appear.
    for _ in range(2):
        admin.send("_admin/auth", auth_plugins=plugins, auth_internal_enabled="True", **fields)


def main() -> None:
    url, key, root, database_file, password = sys.argv[1:]
    admin = Api(url, key)
    with tempfile.TemporaryDirectory() as scratch, contextlib.closing(Slapd(Path(scratch) / "slapd")) as slapd:
        slapd.add_people("lee")
        turn_ldap_on(Forms(url, "admin", password), slapd)
        lee = Forms(url, "lee", "lee's password")
        lee.send("_admin/my_account/ssh_keys", public_key=Laptop(Path(scratch)).public_key, description="")
    admin("create_repo_group", group_name="team")
    for name, vcs in REPOSITORIES.items():
        admin("create_repo", repo_name=name, repo_type=vcs, private=True)
        fill_with_history(vcs, Path(root) / name)
        admin("grant_user_permission", repoid=name, userid="lee", perm="repository.write")
    dump = "\n".join(sqlite3.connect(database_file).iterdump())
    (HERE / "directory.sql").write_text(dump.replace(root, "/srv/kallithea/repos") + "\n")


if __name__ == "__main__":
    main()
