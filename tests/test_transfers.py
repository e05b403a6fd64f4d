"""Clone, pull and push with the stock clients."""

import gzip
import os
import socket
import urllib.parse
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.api import Api, basic, request
from support.services import until
from support.vcs import Work, attempt, run, verify


def can_clone(vcs, url, path):
    return attempt(vcs, "clone", url, path)[0]


def first_request(vcs):
    return "info/refs?service=git-upload-pack" if vcs == "git" else "?cmd=capabilities"


@pytest.mark.parametrize("private", [False, True])
def test_each_role_gets_what_it_may(api, vcs, pushed, folder, private):
    work = pushed(api, "g/r", vcs, private=private)
    users = {name: api.add_user(name, password=f"{name}:p@ss") for name in ("outsider", "read", "write", "admin2")}
    for name, level in [("read", "read"), ("write", "write"), ("admin2", "admin")]:
        api.grant("g/r", name, level)
    urls = {name: user.remote("g/r", f"{name}:p@ss") for name, user in users.items()}
    urls |= {
        "anonymous": f"{api.url}/g/r",
        "wrong": users["write"].remote("g/r", "wrong"),
        "key": users["write"].remote("g/r"),
    }

    work.commit()
    for name, url in urls.items():
        may_write = name in ("write", "admin2", "key")
        # Clients send a password only once they are asked for one.
        assert can_clone(vcs, url, folder()) == (may_write or name == "read" or not private), name
        assert work.push(url)[0] == may_write == (api.tip("g/r") == work.head()), name
        if may_write:
            work.commit()
    pushes = api("get_audit_log", action="push")
    assert [(entry["user"], entry["ip"], entry["repo"]) for entry in pushes[:2]] == [
        (n, "127.0.0.1", "g/r") for n in ("write", "admin2")
    ]


def test_private_and_missing_answer_alike_and_anonymous_can_be_off(yard, vcs, pushed, folder):
    admin = yard.start().admin
    pushed(admin, "secret", vcs, private=True)
    pushed(admin, "open", vcs)
    for headers, status in [({}, 401), (basic("ann", admin.add_user("ann").key), 404)]:
        hidden, missing = (
            request(f"{admin.url}/{name}/{first_request(vcs)}", headers=headers) for name in ("secret", "nothing")
        )
        assert (hidden.status, hidden.body) == (missing.status, missing.body) == (status, missing.body)
    closed = yard.start(anonymous=False).admin
    assert not can_clone(vcs, f"{closed.url}/open", folder()) and can_clone(vcs, closed.remote("open"), folder())


def test_the_id_address_survives_a_rename(admin, vcs, pushed, folder):
    work = pushed(admin, "r", vcs)
    repo = admin("update_repo", repoid="r", name="Проект/neu")["repository"]
    names = [
        f"_{repo['repo_id']}",
        "Проект/neu",
        *(["Проект/neu.git", f"_{repo['repo_id']}.git"] if vcs == "git" else []),
    ]
    assert [Work.clone(vcs, admin.remote(name), folder()).head() for name in names] == [work.head()] * len(names)


@pytest.mark.parametrize("version", ["0", "2"])
def test_git_protocols_shallow_and_partial_clones(admin, pushed, folder, version):
    work = pushed(admin, "r", "git", {"large.bin": os.urandom(3 << 20)})
    for number in range(40):
        work.commit()
        work("tag", f"t{number}")
    work("push", admin.remote("r"), "main", "--tags")
    options, url = ["-c", f"protocol.version={version}"], admin.remote("r")

    assert Work.clone("git", url, folder(), *options).files() == work.files()
    shallow = Work.clone("git", url, folder(), *options, "--depth=1")
    assert shallow("rev-list", "--count", "HEAD") == "1"
    shallow("fetch", "--unshallow")
    partial = Work.clone("git", url, folder(), *options, "--filter=blob:none")
    assert partial.files() == work.files() and "?" in partial("rev-list", "--objects", "--all", "--missing=print")

    body = gzip.compress(f"0032want {work.head()}\n00000009done\n".encode())
    assert b"PACK" in request(f"{admin.url}/r/git-upload-pack", "POST", iter([body]), {"Content-Encoding": "gzip"}).body


def test_a_first_push_sets_head_and_every_process_sees_it(scaled, folder):
    first, second = scaled.start("api").admin, scaled.start("api").admin
    first("create_repo", repo_name="r", repo_type="git")
    work = Work.new("git", folder())
    for text in ("one", "two"):
        work.commit({"file": text})
        work("push", first.remote("r"), "main:dev/trunk")
        assert second.tip("r") == work.head() and second.get("r/raw/dev/trunk/file").text == text
    work("push", first.remote("r"), "main")
    assert Work.clone("git", second.remote("r"), folder())("branch", "--show-current") == "dev/trunk"
    assert not work.attempt("push", first.remote("r"), "main:refs/repoyard/kept/x")[0]


def test_mercurial_bookmarks_and_phases(admin, pushed, folder):
    work = pushed(admin, "r", "hg")
    work("bookmark", "feature/x")
    work.attempt("push", admin.remote("r"), "-B", "feature/x")
    assert admin("get_repo_refs", repoid="r")["bookmarks"] == {"feature/x": work.head()}
    clone = Work.clone("hg", admin.remote("r"), folder())
    assert clone("log", "-T", "{phase} {bookmarks}") == work("log", "-T", "{phase} {bookmarks}") == "public feature/x"
    assert Work.clone("hg", admin.remote("r"), folder(), "--stream").head() == work.head()


def test_repeated_mercurial_clones_see_every_change(admin, pushed, folder):
    work = pushed(admin, "r", "hg")

    def cloned():
        return Work.clone("hg", admin.remote("r"), folder())("log", "-l1", "-T", "{node} {bookmarks}")

    assert cloned() == cloned() == work.head()
    work("bookmark", "b")
    work.attempt("push", admin.remote("r"), "-B", "b")
    assert cloned() == f"{work.head()} b"
    work.commit()
    work.push(admin.remote("r"))
    assert cloned() == f"{work.head()} b"

    admin("update_repo", repoid="r", enable_locking=True)
    Work.clone("hg", admin.remote("r"), folder(), "--stream")
    assert admin("get_repo", repoid="r")["locked_by"] == "admin"


def test_a_push_of_any_ref_is_audited(admin, pushed):
    work = pushed(admin, "r", "git")
    work("notes", "add", "-m", "A note")
    work("push", admin.remote("r"), "refs/notes/commits")
    assert len(admin("get_audit_log", action="push")) == 2


def test_a_reader_cannot_push_by_any_route(admin, pushed):
    reader = basic("reader", admin.add_user("reader").key)
    git, hg = pushed(admin, "git", "git"), pushed(admin, "hg", "hg")
    command = f"{git.head()} {'0' * 40} refs/heads/main\0 report-status"
    deletion = f"{len(command) + 4:04x}{command}0000"
    for path in ["git-receive-pack", "git-receive-pack?service=git-upload-pack"]:
        assert request(f"{admin.url}/git/{path}", "POST", deletion, reader).status == 403
    assert request(f"{admin.url}/git/info/refs?service=git-upload-pack", "POST", deletion, reader).status == 404

    key = f"namespace=bookmarks&key=evil&old=&new={hg.head()}"
    batch = "cmd=batch&cmds=" + urllib.parse.quote(f"pushkey {key.replace('&', ',')}")
    attempts = {
        f"cmd=pushkey&{key}": 403,
        batch: 403,
        f"cmd=heads&cmd=pushkey&{key}": 400,
        "cmd=unbundle": 403,
        "cmd=log": 400,
    }
    assert {query: request(f"{admin.url}/hg?{query}", "POST", "", reader).status for query in attempts} == attempts
    assert admin("get_repo_refs", repoid="hg")["bookmarks"] == {} and admin.tip("git") == git.head()
    assert request(f"{admin.url}/hg?cmd=pushkey&{key}", "POST", "", basic("admin", admin.key)).text.startswith("1")


def test_a_repositorys_own_config_runs_nothing(admin, yard, vcs, pushed, folder, tmp_path):
    work, trap = pushed(admin, "r", vcs, enable_downloads=True), f"touch {tmp_path}/ran"
    (script := tmp_path / "trap").write_text(f"#!/bin/sh\n{trap}\n")
    script.chmod(0o755)
    if vcs == "git":
        for hook in ["pre-receive", "update", "post-receive", "reference-transaction"]:
            (tmp_path / hook).symlink_to(script)
        keys = [
            "core.fsmonitor",
            "uploadpack.packObjectsHook",
            "diff.external",
            "filter.x.smudge",
            "tar.tar.gz.command",
            "core.pager",
        ]
        for key, value in [("core.hooksPath", tmp_path), *((key, script) for key in keys)]:
            run("git", "config", "--file", yard.root / "r/config", key, value)
    else:
        hooks = "".join(
            f"{name} = {trap}\n" for name in ["pretxnopen", "preoutgoing", "pre-log", "pre-archive", "pre-cat"]
        )
        (yard.root / "r/.hg/hgrc").write_text(f"[hooks]\n{hooks}")
    work.commit({".gitattributes": "* filter=x\n"})
    assert work.push(admin.remote("r"))[0] and can_clone(vcs, admin.remote("r"), folder())
    assert {
        admin.get(f"r/{view}").status for view in ["archive/tip.tar.gz", "changeset-patch/tip", "raw/tip/counter.txt"]
    } == {200}
    admin("fork_repo", repoid="r", fork_name="f", wait=True)
    work.commit()
    assert work.push(admin.remote("r"))[0] and admin("pull", repoid="f", wait=True)
    assert not (tmp_path / "ran").exists()


def writers(admin, *names):
    users = [admin.add_user(name) for name in names]
    for name in names:
        admin.grant("r", name, "write")
    return users


def test_a_lock_stops_everyone_but_its_holder(admin, vcs, pushed, folder):
    work = pushed(admin, "r", vcs)
    ann, bob = writers(admin, "ann", "bob")
    admin("update_repo", repoid="r", private=True)
    ann("lock", repoid="r", locked=True)
    work.commit()
    for succeeded, output in [
        attempt(vcs, "clone", bob.remote("r"), folder()),
        work.push(bob.remote("r")),
        work.push(admin.remote("r")),
    ]:
        assert not succeeded and "423" in output and "Repository `r` locked by user `ann`" in output
    assert "locked by user `ann`" in bob.error("lock", repoid="r", locked=False)

    admin("update_repo", repoid="r", private=False)
    assert not can_clone(vcs, f"{admin.url}/r", folder())
    assert can_clone(vcs, ann.remote("r"), folder()) and work.push(ann.remote("r"))[0]
    assert admin("get_repo", repoid="r")["locked_by"] == "ann"


def test_with_enable_locking_a_pull_locks_and_the_holders_push_unlocks(admin, vcs, pushed, folder):
    original = pushed(admin, "r", vcs, enable_locking=True)
    ann, bob = writers(admin, "ann", "bob")

    def holder():
        return admin("get_repo", repoid="r")["locked_by"]

    assert holder() is None
    work = Work.clone(vcs, ann.remote("r"), folder())
    assert holder() == "ann" and not original.pull(bob.remote("r"))[0]
    work.commit()
    succeeded, output = work.push(ann.remote("r"))
    assert succeeded and holder() is None and (vcs == "hg" or "remote: Released lock on repo `r`" in output)

    # Any Git fetch locks; a Mercurial pull only if it brings changesets.
    assert work.pull(ann.remote("r"))[0] and holder() == ("ann" if vcs == "git" else None)


def test_of_racing_pulls_one_gets_the_lock(scaled, vcs, pushed, folder):
    admin, other = scaled.start("api").admin, scaled.start("api")
    pushed(admin, "r", vcs, enable_locking=True)
    users = [Api([admin, other][n % 2].url, user.key, user.name) for n, user in enumerate(writers(admin, *"abcd"))]
    paths = [folder() for _ in users]
    with ThreadPoolExecutor(4) as pool:
        cloned = list(pool.map(lambda user, path: can_clone(vcs, user.remote("r"), path), users, paths))
        assert cloned.count(True) == 1 and admin("get_repo", repoid="r")["locked_by"] == users[cloned.index(True)].name
        admin("lock", repoid="r", locked=False)
        assert (
            sum(
                reply["error"] is None
                for reply in pool.map(lambda user: user.reply("lock", repoid="r", locked=True), users)
            )
            == 1
        )


def connect(admin, head):
    address = urllib.parse.urlsplit(admin.url)
    connection = socket.create_connection((address.hostname, address.port))
    connection.sendall(f"{head}\r\nHost: localhost\r\nAuthorization: Bearer {admin.key}\r\n\r\n".encode())
    return connection


def test_large_transfers_stream_and_disconnects_leave_nothing(yard, vcs, folder):
    server = yard.start(max_transfers=1, stall_seconds=2)
    admin, work = server.admin, Work.new(vcs, folder())
    admin("create_repo", repo_name="r", repo_type=vcs, enable_downloads=True)
    work.commit({f"part{number}.bin": os.urandom(8 << 20) for number in range(8)})
    before = server.memory("VmHWM")
    assert work.push(admin.remote("r"))[0] and Work.clone(vcs, admin.remote("r"), folder()).head() == work.head()
    assert len(admin.get("r/archive/tip.zip").body) > 64 << 20
    assert server.memory("VmHWM") - before < 25

    with connect(admin, "GET /r/archive/tip.tar.gz HTTP/1.1") as download:
        assert download.recv(12) == b"HTTP/1.1 200" and yard.busy_children()
        # The only place is taken, which holds up other transfers but not the API.
        assert admin.get("r/raw/tip/part0.bin").status == 503 and admin.tip("r") == work.head()
    push = "git-receive-pack" if vcs == "git" else "?cmd=unbundle"
    with connect(admin, f"POST /r/{push} HTTP/1.1\r\nContent-Length: 9000000") as upload:
        upload.sendall(os.urandom(1 << 20))
        until(yard.staged, "the push is being received")
    yard.wait_until_clean()
    verify(vcs, yard.root / "r")
    assert admin.get("r/raw/tip/part0.bin").status == 200


def test_a_push_follows_a_rename_that_overtakes_it(admin, yard, pushed):
    work = pushed(admin, "r", "git")
    old, new = work.head(), work.commit()
    run("git", "pack-objects", "--revs", work.path / "out", cwd=work.path, stdin=f"{new}\n".encode())
    command = f"{old} {new} refs/heads/main\0 report-status"
    body = f"{len(command) + 4:04x}{command}0000".encode() + next(work.path.glob("out-*.pack")).read_bytes()
    with connect(admin, f"POST /r/git-receive-pack HTTP/1.1\r\nContent-Length: {len(body)}") as upload:
        upload.sendall(body[:50])
        until(yard.staged, "the push is being received")
        admin("update_repo", repoid="r", name="moved")
        upload.sendall(body[50:])
        assert b"ok refs/heads/main" in upload.recv(4096)
    assert admin.tip("moved") == new and not (yard.root / "r").exists()
