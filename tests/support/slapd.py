"""A throwaway OpenLDAP server on loopback, with a private authority."""

import base64
import subprocess
from pathlib import Path

from support import certificates
from support.services import free_port, is_listening, program, until
from support.vcs import run

PEOPLE, GROUPS = "ou=people,dc=t", "ou=groups,dc=t"
READER, READER_PASSWORD = "cn=reader,dc=t", "the reader's secret"


def person(name: str) -> str:
    return f"uid={name},{PEOPLE}"


def group(name: str) -> str:
    return f"cn={name},{GROUPS}"


def ldif(**attributes: str | list[str]) -> str:
    pairs = [
        (name, one) for name, value in attributes.items() for one in ([value] if isinstance(value, str) else value)
    ]
    return "".join(f"{name}:: {base64.b64encode(value.encode()).decode()}\n" for name, value in pairs)


class Slapd:
    """Like Active Directory, it lets a bind without a password succeed, and gives long lists only in pages."""

    def __init__(self, folder: Path, port: int | None = None) -> None:
        (folder / "db").mkdir(parents=True)
        self.folder, self.port, self.tls_port = folder, port or free_port(), free_port()
        self.url, self.tls_url = f"ldap://127.0.0.1:{self.port}", f"ldaps://localhost:{self.tls_port}"
        self.certificates = certificates.for_loopback(folder / "tls")
        self.settings = {
            "ldap_url": self.url,
            "ldap_bind_dn": READER,
            "ldap_bind_password": READER_PASSWORD,
            "ldap_base_dn": PEOPLE,
        }
        self.start()
        self.add("dc=t", objectClass=["dcObject", "organization"], o="Test")
        self.add(READER, objectClass="person", sn="Reader", userPassword=READER_PASSWORD)
        for unit in (PEOPLE, GROUPS):
            self.add(unit, objectClass="organizationalUnit")

    def start(self, most_entries: int | str = "unlimited") -> None:
        settings = [
            *(f"include /etc/ldap/schema/{name}.schema" for name in ("core", "cosine", "inetorgperson", "nis")),
            "modulepath /usr/lib/ldap",
            "moduleload back_mdb",
            "allow bind_anon_dn",
            f"sizelimit size.soft=2 size.hard=2 size.prtotal={most_entries}",
            f"TLSCertificateFile {self.certificates.certificate}",
            f"TLSCertificateKeyFile {self.certificates.key}",
            "database mdb",
            "suffix dc=t",
            "rootdn cn=root,dc=t",
            "rootpw root",
            "dbnosync",
            f"directory {self.folder}/db",
        ]
        (self.folder / "config").write_text("\n".join(settings) + "\n")
        addresses = f"{self.url} ldaps://127.0.0.1:{self.tls_port}"
        with open(self.folder / "log", "ab") as log:
            command = [program("slapd"), "-d", "stats", "-f", str(self.folder / "config"), "-h", addresses]
            self.process = subprocess.Popen(command, stderr=log)
        until(lambda: is_listening(self.port), "slapd answers")

    def change(self, text: str) -> None:
        run("ldapmodify", "-x", "-a", "-H", self.url, "-D", "cn=root,dc=t", "-w", "root", stdin=text.encode())

    def add(self, dn: str, **attributes: str | list[str]) -> None:
        self.change(ldif(dn=dn, **attributes))

    def replace(self, dn: str, attribute: str, value: str | list[str]) -> None:
        self.change(f"{ldif(dn=dn)}changetype: modify\nreplace: {attribute}\n{ldif(**{attribute: value})}")

    def delete(self, dn: str) -> None:
        self.change(f"{ldif(dn=dn)}changetype: delete\n")

    def add_people(self, *names: str) -> None:
        """The password of `ann` is `ann's password`."""
        common = {"objectClass": "inetOrgPerson", "givenName": "Zoë", "sn": "Test"}
        entries = (
            ldif(dn=person(name), **common, cn=name, mail=f"{name}@corp.example", userPassword=f"{name}'s password")
            for name in names
        )
        self.change("\n".join(entries))

    def add_group(self, name: str, *members: str) -> None:
        self.add(group(name), objectClass="groupOfNames", member=list(members))

    def binds_as(self, dn: str) -> int:
        return (self.folder / "log").read_text(errors="replace").count(f'BIND dn="{dn}" method=')

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
