"""The day of the move, for a user of the directory. The real Kallithea made imported/directory.sql."""

import re
import sqlite3
import tomllib

import pytest

from imported.record import HERE, fill_with_history
from imported.record_directory import REPOSITORIES
from support.slapd import READER_PASSWORD
from support.sshd import Laptop
from support.vcs import run


@pytest.fixture
def laptop(folder):
    return Laptop(folder())


@pytest.fixture
def source(yard, slapd, laptop, tmp_path):
    """Only the directory's port and the key itself differ from the recording."""
    for name, vcs in REPOSITORIES.items():
        run(vcs, "init", *(["--bare", "-b", "master"] if vcs == "git" else []), yard.root / name)
        fill_with_history(vcs, yard.root / name)
    with sqlite3.connect(tmp_path / "kallithea.db") as database:
        database.executescript(re.sub(r"AAAAC3\S+", laptop.public_key.split()[1], (HERE / "directory.sql").read_text()))
    set_rows(tmp_path / "kallithea.db", auth_ldap_port=slapd.port)
    return tmp_path / "kallithea.db"


def set_rows(source, **rows):
    with sqlite3.connect(source) as database:
        columns = "app_settings_name, app_settings_value, app_settings_type"
        database.executemany(f"REPLACE INTO settings ({columns}) VALUES (?, ?, 'unicode')", rows.items())


def test_the_same_password_and_the_same_remote_work(either_yard, source, slapd, sshd, laptop, folder):
    yard, written = either_yard, either_yard.folder / "repoyard.toml"
    slapd.add_people("lee")
    dry = yard.command("import", "kallithea", source, "--dry-run")
    assert "no settings file was written" in dry.stdout and not written.exists()
    done = yard.command("import", "kallithea", source)
    assert all(words in done.stdout for words in ("1  SSH keys", "1  LDAP", "authorized_keys", written.name)), done
    assert READER_PASSWORD not in dry.stdout + done.stdout + done.stderr and written.stat().st_mode & 0o077 == 0

    url = yard.start().url
    assert "1 people" in yard.command("doctor").stdout
    for name, vcs in REPOSITORIES.items():
        work = laptop.clone(vcs, f"{sshd.origin}/{name}", folder())
        for remote in (f"{sshd.origin}/{name}", url.replace("//", "//lee:lee%27s%20password@") + f"/{name}"):
            head = work.commit()
            assert laptop.push(work, remote)[0]
            assert head[:12] in run(vcs, "log", "-1" if vcs == "git" else "-l1", cwd=yard.root / name)


def test_odd_settings_and_keys_are_carried_or_named(yard, source):
    password, plugins = (
        'a "quoted" \\ pässword',
        "kallithea.lib.auth_modules.auth_ldap,kallithea.lib.auth_modules.auth_container",
    )
    ldap = {"host": "dc1.example.com, dc2.example.com", "port": "", "tls_kind": "START_TLS", "tls_reqcert": "NEVER"}
    set_rows(source, **{f"auth_ldap_{name}": value for name, value in ldap.items()}, auth_ldap_dn_pass=password)
    set_rows(source, auth_plugins=plugins, auth_container_enabled="True", auth_container_header="HTTP_X_USER")
    with sqlite3.connect(source) as database:
        database.execute("UPDATE user_ssh_keys SET public_key = 'ssh-ed448 AAAACXNzaC1lZDQ0OAAAAAF4'")
    (yard.folder / "repoyard.toml").write_text("ldap_scope = 'one'\n")
    earlier = yard.folder / "data/imported.toml"
    earlier.parent.mkdir()
    earlier.write_text("mine")
    report = yard.command("import", "kallithea", source).stdout
    assert "an SSH key of `lee` was left behind" in report and "`ldap_ca_file`" in report
    text = earlier.with_name("imported-2.toml").read_text()
    settings = tomllib.loads(text)
    assert settings["ldap_url"] == ["ldap://dc1.example.com", "ldap://dc2.example.com"] and settings["ldap_starttls"]
    assert (settings["ldap_bind_password"], earlier.read_text()) == (password, "mine")
    assert '#proxy_user_header = "X-USER"' in text and settings["ldap_scope"] == "one"
    assert "serve --config " in report and (yard.folder / "repoyard.toml").read_text() == "ldap_scope = 'one'\n"


def test_ldap_settings_that_cannot_work_do_not_stop_the_server(yard, source):
    set_rows(source, auth_ldap_base_dn="")
    assert "commented out until you mend them" in yard.command("import", "kallithea", source).stdout
    assert "#ldap_url" in (yard.folder / "repoyard.toml").read_text() and yard.start().url
