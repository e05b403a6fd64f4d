"""The ways to an upstream: redirects, proxies, private authorities and SSH."""

import contextlib
import re

import pytest

from support import certificates
from support.api import basic
from support.front import Front
from support.mirrors import mirror, pull
from support.services import free_port
from support.sshd import Sshd
from support.vcs import run


@pytest.fixture
def front():
    with contextlib.ExitStack() as cleanup:
        yield lambda *args, **named: cleanup.enter_context(contextlib.closing(Front(*args, **named)))


def moved_to(base):
    return lambda path, _: (301, {"Location": base + path.removeprefix("/old")}) if path.startswith("/old") else None


def signed(url):
    return url.replace("://", "://me:secret@")


def assert_mirrors_and_pulls(admin, upstream, url, name="r"):
    mirror(admin, upstream, name, clone_uri=url)
    newest = upstream.work.commit()
    pull(admin, name)
    assert admin.tip(name) == newest


def failure(admin, upstream, url):
    job = admin.ended(mirror(admin, upstream, "failed", clone_uri=url, wait=False)["job_id"])
    assert job["state"] == "failed", job
    return job["attempts"], job["error"]


def test_a_redirect_within_the_origin_keeps_the_credentials(admin, upstream, front):
    upstream.credentials = ("me", "secret")
    assert_mirrors_and_pulls(admin, upstream, signed(front(upstream.url, moved_to("/upstream")).origin + "/old"))


def test_another_origin_is_followed_but_gets_no_credentials(admin, upstream, front):
    new = front(upstream.url)
    old = signed(front(upstream.url, moved_to(new.url)).origin + "/old")
    assert_mirrors_and_pulls(admin, upstream, old)
    upstream.credentials = ("me", "secret")
    assert f"redirects to {new.url}, which is not sent the credentials" in admin.error("pull", repoid="r", wait=True)
    assert not any("authorization" in headers for _, headers in new.requests)


def test_every_hop_passes_the_policy_and_they_are_few(yard, upstream, front):
    admin = yard.start(upstream_allow="localhost").admin

    def fails(gate):
        return failure(admin, upstream, front(upstream.url, gate).origin.replace("127.0.0.1", "localhost") + "/old")

    assert "`upstream_allow`" in fails(moved_to(upstream.url))[1]
    assert "redirects more than 10 times" in fails(moved_to("/old"))[1]
    assert "sign-in page" in fails(lambda *_: (302, {"Location": "/login?next=x"}))[1]
    assert upstream.requests == []


@pytest.mark.parametrize("way", ["setting", "variable"])
def test_one_setting_trusts_a_private_authority(yard, upstream, front, folder, way):
    files = certificates.for_loopback(folder())
    secure = front(upstream.url, tls=files)
    wary = yard.start()
    attempts, error = failure(wary.admin, upstream, secure.url)
    assert attempts == 1 and "`upstream_ca_file`" in error
    wary.stop()

    if way == "setting":
        files.authority.write_text(files.authority.read_text(), encoding="utf-16", newline="\r\n")
        yard.settings["upstream_ca_file"] = files.authority
    else:
        yard.wrapper = ["env", f"SSL_CERT_FILE={files.authority}"]
    admin = yard.start().admin
    assert_mirrors_and_pulls(admin, upstream, secure.url)
    secure.requests.clear()
    pull(admin)
    assert len(secure.requests) == 1, "the quick check trusts it too"


@pytest.mark.parametrize("is_secure", [False, True])
def test_upstreams_are_reached_through_a_proxy(yard, upstream, front, folder, is_secure):
    files = certificates.for_loopback(folder())
    upstream.credentials = ("me", "secret")
    behind = front(upstream.url, tls=files if is_secure else None)
    challenge = (407, {"Proxy-Authenticate": 'Basic realm="proxy"'})
    password = basic("pat", "p@ss")["Authorization"]
    proxy = front(behind.url, lambda _, headers: None if headers.get("proxy-authorization") == password else challenge)
    # Only the proxy knows the way, since nothing listens on this port.
    url = signed(re.sub(r":\d+", f":{free_port()}", behind.url))
    server = yard.start(upstream_proxy=proxy.origin.replace("://", "://pat:p%40ss@"), upstream_ca_file=files.authority)
    assert_mirrors_and_pulls(server.admin, upstream, url)
    assert any("authorization" in headers for _, headers in proxy.requests) != is_secure
    server.stop()

    proxy.requests.clear()
    direct = yard.start(upstream_proxy=proxy.origin, upstream_no_proxy="example.com, 127.0.0.0/8")
    assert_mirrors_and_pulls(direct.admin, upstream, signed(upstream.url), "direct")
    direct.stop()
    strict = yard.start(upstream_proxy=proxy.origin, upstream_allow=None).admin
    assert "`upstream_allow`" in strict.error("pull", repoid="r", wait=True) and proxy.requests == []


def test_the_real_tool_decides_when_the_quick_check_is_refused(admin, upstream, front):
    picky = front(upstream.url, lambda _, headers: (403, {}) if "Repoyard" in headers["user-agent"] else None)
    assert_mirrors_and_pulls(admin, upstream, picky.url)
    assert any("Repoyard" in headers["user-agent"] for _, headers in picky.requests)


def test_words_in_the_address_do_not_decide_a_retry(yard, upstream):
    admin = yard.start(job_attempts=2).admin
    assert failure(admin, upstream, f"http://127.0.0.1:{free_port()}/certificate/not found/permission denied")[0] == 2
    upstream.script = [(404, {}, b"")] * 5
    assert failure(admin, upstream, f"{upstream.url}/operation too slow")[0] == 1


def test_ssh_needs_the_servers_key_and_notices_a_changed_host(yard, upstream, folder):
    admin = yard.start(job_attempts=2, upstream_allow="localhost").admin
    with contextlib.closing(Sshd(folder())) as sshd:
        url = f"{sshd.origin}{'/' if upstream.vcs == 'hg' else ''}{upstream.work.path}"
        refusal = admin.add_user("ann").error("create_repo", repo_name="r", repo_type=upstream.vcs, clone_uri=url)
        assert "only an administrator" in refusal

        key = admin("get_server_info")["ssh_public_key"]
        attempts, error = failure(admin, upstream, url)
        assert attempts == 1 and f"refused the server's SSH key; let this one read it: `{key}`" in error
        assert key in yard.command("doctor").stdout
        sshd.authorized_keys.write_text(key)
        assert_mirrors_and_pulls(admin, upstream, url)
        assert failure(admin, upstream, f"{url}/missing")[0] == 1

        sshd.close()
        assert admin.finish("pull", repoid="r")["attempts"] == 2
        sshd.start_with_new_key()
        job = admin.finish("pull", repoid="r")
        assert job["attempts"] == 1 and "host key has changed" in job["error"]
        run("ssh-keygen", "-R", re.findall(r"-R '(.*?)'", job["error"])[0], "-f", yard.root / ".repoyard/known_hosts")
        pull(admin)
    yard.wait_until_clean()
