"""What is in deploy/, as far as it runs without a container engine or systemd."""

import os
import re
import shlex
import subprocess

import yaml

from support.installation import ADMIN_KEY, PROJECT, TARGET, Installation
from support.services import free_port, is_listening, program, until
from support.vcs import Work, run

DEPLOY = PROJECT / "deploy"


def test_the_package_mirrors_a_repository(tmp_path, upstream):
    subprocess.run([DEPLOY / "build-deb", TARGET / "debug", tmp_path], check=True)
    [package], root = tmp_path.glob("repoyard_*.deb"), tmp_path / "unpacked"
    run("dpkg-deb", "--extract", package, root)
    assert "libc6" in run("dpkg-deb", "--field", package, "Depends")
    assert (root / "usr/share/bash-completion/completions/repoyard").stat().st_size > 0

    units = sorted((root / "lib/systemd/system").iterdir())
    for unit in units:
        command = shlex.split(re.search(r"ExecStart=(.*)", unit.read_text())[1])
        assert (root / command[-1].lstrip("/")).exists() and command[-2] == "--config"
        unit.write_text(unit.read_text().replace("=/usr/bin/", f"={root}/usr/bin/"))
    assert len(units) == 3 and "repoyard" not in run(program("systemd-analyze"), "verify", "--man=no", *units)

    with Installation(tmp_path / "elsewhere", root / "usr/bin") as yard:
        (yard.folder / "repoyard.toml").write_text((root / "etc/repoyard/repoyard.toml").read_text())
        admin = yard.start().admin
        admin("create_repo", repo_name="r", repo_type=upstream.vcs, clone_uri=upstream.url, wait=True)
        assert admin.tip("r") == upstream.work.head()


def test_a_large_push_goes_through_the_proxy_under_a_prefix(yard, vcs, tmp_path, folder):
    port, certificate = free_port(), tmp_path / "certificate.pem"
    server = yard.start(url_prefix="/code", trusted_proxies="127.0.0.1")
    subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"]
    run(
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-keyout",
        tmp_path / "key.pem",
        "-out",
        certificate,
        *subject,
    )
    site = (DEPLOY / "nginx.conf").read_text()
    local = {"127.0.0.1:5000": server.url.split("/")[2], "443": f"127.0.0.1:{port}", "location / ": "location /code "}
    for example, ours in {**local, "/etc/ssl/repoyard": tmp_path, "/var/log/nginx": tmp_path}.items():
        site = re.sub(rf"(?<![\d:]){example}(?!\d)", str(ours), site, count=0 if "ssl" in example else 1)
    scratch = "".join(f"{kind}_temp_path {tmp_path};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; events {{}} http {{ {scratch}\n{site} }}"
    )

    proxy = subprocess.Popen([program("nginx"), "-e", "stderr", "-c", tmp_path / "nginx.conf"])
    try:
        until(lambda: is_listening(port), "nginx answers")
        server.admin("create_repo", repo_name="g/r", repo_type=vcs)
        work, url = Work.new(vcs, folder()), f"https://admin:{ADMIN_KEY}@localhost:{port}/code/g/r"
        work.commit({"large.bin": os.urandom(9 << 20)})
        trust = ["-c", f"http.sslCAInfo={certificate}"] if vcs == "git" else ["--config", f"web.cacerts={certificate}"]
        work(*trust, "push", url, work.branch) if vcs == "git" else work(*trust, "push", url)
        assert Work.clone(vcs, url, folder(), *trust).head() == work.head() == server.admin.tip("g/r")

        curl = ["curl", "--silent", "--include", "--cacert", certificate]
        feed = run(*curl, f"https://localhost:{port}/code/g/r/feed/atom?api_key={ADMIN_KEY}")
        assert f"https://localhost:{port}/code/g/r/changeset/{work.head()}" in feed
        assert "Path=/code; Max-Age=86400; HttpOnly; SameSite=Lax; Secure" in run(
            *curl, f"https://localhost:{port}/code/_admin/login"
        )
        assert ADMIN_KEY not in (tmp_path / "repoyard.log").read_text()

        # The proxy is also an https upstream, whose certificate must be checked.
        mirror = {"repo_type": vcs, "clone_uri": url, "wait": True}
        assert "certificate" in server.admin.error("create_repo", repo_name="copy", **mirror).lower()
        server.stop()
        yard.wrapper = ["env", f"SSL_CERT_FILE={certificate}", f"GIT_SSL_CAINFO={certificate}"]
        admin = yard.start(url_prefix="/code", listen=server.url.split("/")[2]).admin
        assert admin("create_repo", repo_name="copy", **mirror)["repo"]["last_changeset"]["raw_id"] == work.head()
    finally:
        proxy.kill()
        proxy.wait()


def test_the_compose_files_commands_run_with_its_settings(scaled):
    services, image = (
        yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"],
        (DEPLOY / "Dockerfile").read_text(),
    )
    assert not {"ports", "container_name"} & set(services["worker"])
    assert services["worker"]["volumes"] == services["api"]["volumes"]
    names = [*services["worker"]["environment"], *re.findall(r"REPOYARD_\w+", image)]
    values = {**scaled.settings, "secret_key": "a secret key"}
    scaled.settings = {name: values[name] for name in (name.removeprefix("REPOYARD_").lower() for name in names)}

    for role in ("worker", "worker", "worker", "api"):
        assert services[role]["command"] == [f"repoyard-{role}"] and f"release/repoyard-{role} " in image
        admin = scaled.start(role).admin
    assert len(admin("get_workers")) == 3 and admin("rescan_repos", wait=True)["added"] == []
