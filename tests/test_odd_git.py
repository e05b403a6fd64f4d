"""Git repositories as they really are."""

import io
import re
import tarfile

import pytest

from support.mirrors import mirror, pull, refs
from support.vcs import Work, run, verify


def stored(yard, name):
    return Work("git", yard.root / name)


def adopt(admin, yard, work, name, *options):
    run("git", "clone", "--bare", *options, work, yard.root / name)
    assert name in admin("rescan_repos", wait=True)["added"]
    return stored(yard, name)


def test_a_shallow_upstream_is_mirrored_forked_and_shown(admin, yard, git, folder):
    cut = [git.work.commit({f"f{number}": "x"}) for number in range(2)][-1]
    shallow = adopt(admin, yard, f"file://{git.work.path}", "up", "--depth=1")
    mirror(admin, git, clone_uri=admin.remote("up"))
    admin("fork_repo", repoid="r", fork_name="fork", wait=True)
    newest = git.work.commit()
    shallow("fetch", f"file://{git.work.path}", "main:main")
    for name in ("r", "fork"):
        pull(admin, name)
        assert [changeset["raw_id"] for changeset in admin("get_changesets", repoid=name)] == [cut, newest]
        assert admin.get(f"{name}/changeset-diff/{cut}").text.strip() == shallow("show", "--format=", cut)
        assert Work.clone("git", admin.remote(name), folder()).head() == newest
        verify("git", yard.root / name)


def test_an_upstream_that_turns_shallow_loses_us_nothing(admin, yard, git):
    first = git.work.head()
    shallow = adopt(admin, yard, git.work.path, "up")
    mirror(admin, git, clone_uri=admin.remote("up"))
    newest = [git.work.commit() for _ in range(2)][-1]
    shallow("fetch", "--depth=1", f"file://{git.work.path}", "+main:main")
    pull(admin)
    assert refs(admin)["branches"] == {"main": newest}
    assert [tip["raw_id"] for tip in admin("get_kept_tips", repoid="r")] == [first]
    verify("git", yard.root / "r")


@pytest.mark.parametrize("content", ["", "0" * 40 + "\n", "1" * 40 + "\n"])
def test_a_broken_ref_here_or_there_stops_no_other(admin, yard, git, folder, content):
    side = git.work.head()
    git.work("branch", "side")
    mirror(admin, git)
    (yard.root / "r/refs/heads/side").write_text(content)
    assert admin.get("r/raw/main/README.md").status == 200
    assert Work.clone("git", admin.remote("r"), folder()).head() == side
    admin("fork_repo", repoid="r", fork_name="fork", wait=True)
    newest = git.work.commit()
    pull(admin)
    assert refs(admin)["branches"] == {"main": newest, "side": side}

    newest = git.work.commit()
    (git.work.path / ".git/refs/heads/side").write_text(content)
    changes = pull(admin)
    assert refs(admin)["branches"]["main"] == newest
    # Git does not list every kind of broken ref, and then it looks deleted.
    assert ["refs/heads/side"] in (changes["broken"], changes["replaced"])


def test_a_branch_with_a_hole_in_its_history_is_reported_and_left_out(admin, git):
    git.work("checkout", "-b", "holed")
    git.work.commit({"lost": "content that is lost"})
    blob = git.work("rev-parse", "HEAD:lost")
    git.work("checkout", "main")
    newest = git.work.commit()
    (git.work.path / ".git/objects" / blob[:2] / blob[2:]).unlink()
    job = admin.ended(mirror(admin, git, wait=False)["job_id"])
    assert job["changes"]["broken"] == ["refs/heads/holed"] and refs(admin)["branches"] == {"main": newest}


@pytest.mark.parametrize("is_adopted", [False, True])
def test_a_pull_undoes_no_push(admin, yard, git, is_adopted):
    good, _ = git.work.head(), git.work.commit()
    git.work("branch", "unwanted")
    if is_adopted:
        adopt(admin, yard, git.work.path, "r")
        admin("update_repo", repoid="r", clone_uri=git.url)
    else:
        mirror(admin, git)
    git.work("push", "--force", admin.remote("r"), f"{good}:refs/heads/main", ":unwanted")
    for _ in range(2):
        assert pull(admin)["left_alone"] == ["refs/heads/main", "refs/heads/unwanted"]
        assert refs(admin)["branches"] == {"main": good}
        git.work.commit()
    # Once the upstream has dropped the commit too, it is followed again.
    git.work("reset", "--hard", good)
    newest = git.work.commit({"other": ""})
    pull(admin)
    assert refs(admin)["branches"] == {"main": newest}


def test_a_push_is_flushed_before_it_is_acknowledged(yard, pushed, tmp_path):
    trace = tmp_path / "trace"
    yard.wrapper = ["strace", "-D", "-f", "-y", "-e", "trace=fsync,rename,link,writev", "-o", str(trace)]
    server = yard.start()
    pushed(server.admin, "r", "git")
    calls = trace.read_text()
    before_reply = calls.partition('refs/heads/main"')[2].partition("HTTP/1.1 200")[0]
    flushed = set(re.findall(r"fsync\(\d+<.*/root/r/([^>]*)>", before_reply))
    assert {"refs/heads", "objects", f"objects/{server.admin.tip('r')[:2]}"} <= flushed


def test_notes_and_symbolic_branches_reach_forks_and_mirrors(admin, yard, git, folder):
    up = adopt(admin, yard, git.work.path, "up")
    up("symbolic-ref", "refs/heads/master", "refs/heads/main")
    up("symbolic-ref", "HEAD", "refs/heads/master")
    git.work("notes", "add", "-m", "Reviewed")
    git.work("push", admin.remote("up"), "refs/notes/*", "main:wip")
    admin("fork_repo", repoid="up", fork_name="fork", wait=True)
    mirror(admin, git, clone_uri=admin.remote("up"))
    newest = git.work.commit()
    git.work("notes", "add", "-m", "Also reviewed")
    git.work("push", admin.remote("up"), "refs/notes/*", "main")
    for name in ("fork", "r"):
        pull(admin, name)
        assert git.work("ls-remote", admin.remote(name)) == git.work("ls-remote", admin.remote("up"))
        assert (
            refs(admin, name)["branches"]["master"] == Work.clone("git", admin.remote(name), folder()).head() == newest
        )
    assert refs(admin, "up")["default_branch"] == "master"
    assert stored(yard, "fork")("symbolic-ref", "refs/heads/master") == "refs/heads/main"


def test_the_default_branch_can_be_changed(admin, pushed, git, folder):
    work = pushed(admin, "r", "git")
    assert admin("get_repo", repoid="r")["default_branch"] == "main"
    assert "no branch `trunk`" in admin.error("update_repo", repoid="r", default_branch="trunk", description="x")
    work("branch", "-m", "trunk")
    work("push", "-o", "ci.skip", admin.remote("r"), "trunk")
    admin("update_repo", repoid="r", default_branch=" refs/heads/trunk ", name="s")
    work("push", "--mirror", admin.remote("s"))
    repo = admin("get_repo", repoid="s", with_revision_names=True)
    assert (repo["default_branch"], list(repo["branches"]), repo["description"]) == ("trunk", ["trunk"], "r")
    assert Work.clone("git", admin.remote("s"), folder())("branch", "--show-current") == "trunk"

    git.work("branch", "stable")
    mirror(admin, git)
    admin("update_repo", repoid="r", default_branch="stable")
    pull(admin)
    assert admin("get_repo", repoid="r")["default_branch"] == "stable"
    git.work("branch", "-D", "stable")
    pull(admin)
    assert admin("get_repo", repoid="r")["default_branch"] == "main"
    pushed(admin, "hg", "hg")
    assert "always `default`" in admin.error("update_repo", repoid="hg", default_branch="stable")


@pytest.mark.parametrize(
    "headers",
    [
        f"author A <a@b> 1 +0000\ncommitter A <a@b> 1 +0000\nparent {'1' * 40}",
        "author A <a@b> 1 +0000\ncommitter A <a@b> 9223372036854775807 +0000",
        "author A <a@b> 1 +0000\ncommitter A <a@b> 300000000000 +9999\nencoding UTF-16",
        "author <> -5 +0000\ncommitter <> -99999999999 +0000\nencoding nonsense",
        "committer \0",
    ],
)
def test_a_commit_that_git_accepts_fails_nothing(admin, pushed, headers):
    work = pushed(admin, "r", "git")
    text = f"tree {work('rev-parse', 'HEAD^{tree}')}\nparent {work.head()}\n{headers}\n\nOdd\0\n"
    odd = work("hash-object", "-t", "commit", "-w", "--literally", "--stdin", stdin=text.encode())
    work("push", admin.remote("r"), f"{odd}:refs/heads/odd")
    work.commit()
    assert work.push(admin.remote("r"))[0] and len(admin("get_changesets", repoid="r")) == 3
    assert {admin.get(f"r/{view}").status for view in ["", "feed/atom", "feed/rss", "changeset/odd"]} == {200}


def test_an_archive_is_what_git_archive_gives(admin, pushed):
    attributes = "internal export-ignore\nstamp export-subst\n*.bat eol=crlf\nid ident\n"
    files = {
        ".gitattributes": attributes,
        "a.bat": "x\n",
        "internal": "",
        "id": "$Id$",
        "stamp": "$Format:%H %(describe)$",
    }
    work = pushed(admin, "r", "git", files, enable_downloads=True)
    work("tag", "-a", "v1", "-m", "One")
    work("push", admin.remote("r"), "v1")
    served = admin.get("r/archive/main.tar.gz").body
    work("archive", f"--prefix=r-{work.head()[:12]}/", "-o", work.path / ".git/plain.tar.gz", "main")
    assert served == (work.path / ".git/plain.tar.gz").read_bytes()
    archive = tarfile.open(fileobj=io.BytesIO(served))
    found = {member.name.partition("/")[2]: archive.extractfile(member).read() for member in archive if member.isfile()}
    assert "internal" not in found and (found["a.bat"], found["stamp"]) == (b"x\r\n", f"{work.head()} v1".encode())
