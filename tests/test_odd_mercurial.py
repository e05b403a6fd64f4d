"""Mercurial repositories as they really are, and other Mercurials than Debian's."""

import io
import tarfile

import pytest

from support.installation import TARGET
from support.mirrors import pull, refs
from support.vcs import Work, run, snapshot, verify

EVOLUTION = ("--config", "experimental.evolution=all")


def adopt(admin, yard, name="r", hgrc=""):
    work = Work.new("hg", yard.root / name)
    (work.path / ".hg/hgrc").write_text(hgrc)
    work.commit({"a": "one\n"})
    admin("rescan_repos", wait=True)
    admin("update_repo", repoid=name, enable_downloads=True)
    return work


def phases(admin, name, folder):
    return Work.clone("hg", admin.remote(name), folder(), "-U", *EVOLUTION)("log", *EVOLUTION, "-T", "{node} {phase}\n")


def test_drafts_and_markers_carry_over_to_forks_and_mirrors(admin, yard, folder, tmp_path):
    (tmp_path / "included").write_text("[phases]\npublish = never\n[experimental]\nevolution =\n  all\n")
    work = adopt(admin, yard, "up", f"%include {tmp_path}/included\n")
    admin("fork_repo", repoid="up", fork_name="fork", wait=True)
    admin("create_repo", repo_name="mirror", repo_type="hg", clone_uri=admin.remote("up"), wait=True)
    steps = [
        lambda: None,
        work.commit,
        lambda: work("commit", "--amend", "-m", "Amended"),
        lambda: work("phase", "--public", "0"),
        lambda: (pruned := work.head(), work("update", "0"), work("debugobsolete", "--record-parents", pruned)),
    ]
    for step in steps:
        step()
        for name in ("fork", "mirror"):
            pull(admin, name)
            assert phases(admin, name, folder) == work("log", "-T", "{node} {phase}\n")
            assert admin.tip(name) == work("log", "-rtip", "-T", "{node}")


def test_the_quick_check_misses_no_change_of_phase(admin, yard, folder):
    work = adopt(admin, yard, "up", "[phases]\npublish = False\n")
    work.commit()
    admin("create_repo", repo_name="r", repo_type="hg", clone_uri=admin.remote("up"), wait=True)
    work("phase", "--public", "0")
    pull(admin)
    assert phases(admin, "r", folder).split()[1::2] == ["draft", "public"]
    (work.path / ".hg/hgrc").unlink()
    pull(admin)
    assert run("hg", "log", "-T", "{phase} ", cwd=yard.root / "r") == "public public"
    assert (yard.root / "r/.hg/hgrc").read_text() == ""


@pytest.mark.parametrize("how", ["secret", "shelved"])
def test_hidden_changesets_appear_nowhere(admin, yard, how):
    run(
        "hg",
        "init",
        "--config",
        "format.internal-phase=yes",
        "--config",
        "format.use-internal-phase=yes",
        yard.root / "r",
    )
    work = Work("hg", yard.root / "r")
    public = work.commit()
    (work.path / "private.txt").write_text("PRIVATE")
    if how == "secret":
        work("branch", "PRIVATE")
        work("commit", "-A", "--secret", "-m", "PRIVATE")
        work("bookmark", "PRIVATE-mark")
        work("tag", "--config", "phases.new-commit=secret", "-r", "0", "PRIVATE-tag")
    else:
        work("shelve", "-A", "-m", "PRIVATE")
    hidden = work("log", "--hidden", "-r", "1", "-T", "{node}")
    admin("rescan_repos", wait=True)
    admin("update_repo", repoid="r", enable_downloads=True)
    admin("fork_repo", repoid="r", fork_name="fork", wait=True)

    for name in ("r", "fork"):
        seen = [admin("get_repo", repoid=name, with_revision_names=True), admin("get_changesets", repoid=name)]
        seen += [admin.get(f"{name}/{view}").text for view in ("", "feed/atom", "changeset/tip")]
        assert "PRIVATE" not in str(seen) and admin.tip(name) == public
        for revision in (hidden, hidden[:12], "1"):
            assert admin.get(f"{name}/raw/{revision}/private.txt").status == 404
            assert admin.get(f"{name}/changeset-diff/{revision}").status == 404
    archive = tarfile.open(fileobj=io.BytesIO(admin.get("r/archive/tip.tar.gz").body))
    assert b"PRIVATE" not in b"".join(archive.extractfile(member).read() for member in archive)
    assert run("hg", "log", "--hidden", "-T", "{node}", cwd=yard.root / "fork") == public


def test_a_closed_branch_is_read_by_name(admin, pushed):
    work = pushed(admin, "r", "hg")
    work("branch", "done")
    work.commit({"f": "last"})
    work("commit", "--close-branch", "-m", "Close")
    assert work.push(admin.remote("r"))[0]
    assert list(refs(admin)["branches"]) == ["default"] and admin.get("r/raw/done/f").text == "last"
    assert len(admin("get_changesets", repoid="r", branch_name="done")) == 2


def test_diffs_work_with_subrepositories_and_check_nothing_out(admin, yard, pushed):
    work = pushed(admin, "r", "hg", enable_downloads=True)
    admin("create_repo", repo_name="sub")
    Work.new("hg", work.path / "sub").commit()
    work.commit({".hgsub": "sub = ../sub\n"})
    work.commit({"a": "changed\n"})
    assert work.push(admin.remote("r"))[0]
    for revision in ("1", "2"):
        assert admin.get(f"r/changeset-diff/{revision}").text.strip() == work("diff", "--git", "-c", revision)
        assert {admin.get(f"r/{view}/{revision}").status for view in ("changeset", "changeset-patch")} == {200}
    assert admin.get("r/archive/tip.zip").status == 200 and [path.name for path in (yard.root / "r").iterdir()] == [
        ".hg"
    ]


def test_an_archive_is_what_hg_archive_gives_but_runs_no_filter(admin, yard, folder):
    work = adopt(admin, yard, hgrc="[extensions]\neol =\n[web]\ndescription = Two\n  lines\n")
    work.commit({".hgeol": "[patterns]\n**.bat = native\n", "a.bat": "x\n"})
    work("tag", "v1")
    with open(work.path / ".hg/hgrc", "a") as hgrc:
        hgrc.write("[eol]\nnative = CRLF\n")
        hgrc.flush()
        work("archive", plain := folder())
        hgrc.write("[decode]\n** = pipe: echo ran\n")
    tarfile.open(fileobj=io.BytesIO(admin.get("r/archive/tip.tar.gz").body)).extractall(served := folder())
    assert snapshot(next(served.iterdir())) == snapshot(plain)
    assert (plain / "a.bat").read_bytes() == b"x\r\n" and "latesttag: v1" in (plain / ".hg_archival.txt").read_text()
    assert admin("get_repo", repoid="r")["description"] == "Two\nlines"


@pytest.mark.parametrize("which", ["oldest", "newest", "wrapped", "without a helper"])
def test_the_main_flows_work_with_every_mercurial(yard, pushed, folder, which):
    program = TARGET / f"hg-{'oldest' if which == 'oldest' else 'newest'}/bin/hg"
    (programs := folder()).mkdir()
    refusal = 'case "$*" in *repoyard-helper*) exit 1;; esac' if which == "without a helper" else ""
    if which in ("oldest", "newest"):
        (programs / "hg").symlink_to(program)
    else:
        # Another Python than that of the packages which it names, as some distributions have it.
        [packages] = program.parent.parent.glob("lib/*/site-packages")
        python = (program.parent / "python").resolve()
        (programs / "hg").write_text(f'#!/bin/sh\n{refusal}\nPYTHONPATH={packages} exec {python} {program} "$@"\n')
        (programs / "hg").chmod(0o755)
    yard.search_path = f"{programs}:{yard.search_path}"
    admin = yard.start().admin
    assert f"(version {admin('get_server_info')['hg_version']})" in run(program, "version", "-q")
    doctor = yard.command("doctor")
    assert doctor.returncode == 0 and ("works, but slowly" in doctor.stdout) == bool(refusal), doctor.stdout

    admin("create_repo", repo_name="r", enable_downloads=True, private=True)
    (yard.root / "r/.hg/hgrc").write_text("[phases]\npublish = False\n[experimental]\nevolution = all\n")
    work = Work.new("hg", folder())
    (work.path / ".hg/hgrc").write_text("[experimental]\nevolution = all\n")
    work.commit({"a": "zero\n"})
    work.commit({"a": "one\n"})
    assert work.push(admin.remote("r"))[0]
    admin("create_repo", repo_name="mirror", clone_uri=admin.remote("r"), enable_statistics=True, wait=True)
    admin("fork_repo", repoid="r", fork_name="fork", wait=True)
    work("commit", "--amend", "-m", "Amended")
    work("bookmark", "mark")
    work.commit({"a": "two\n"})
    work("phase", "--public", ".^")
    work("push", "-B", "mark", admin.remote("r"))
    for name in ("mirror", "fork"):
        pull(admin, name)
        assert phases(admin, name, folder) == work("log", "-T", "{node} {phase}\n")
        assert refs(admin, name)["bookmarks"] == {"mark": work.head()}
        verify("hg", yard.root / name)
    assert admin.get("r/raw/mark/a").text == "two\n" and "+two" in admin.get("r/changeset-diff/tip").text
    views = ["", "changeset/tip", "changeset-patch/tip", "archive/tip.zip", "feed/rss"]
    assert {admin.get(f"r/{view}").status for view in views} == {200}
    assert admin("get_repo_nodes", repoid="r", root_path="/") == [{"name": "a", "type": "file"}]

    admin("create_repo", repo_name="copy")
    admin("create_push_mirror", repoid="r", push_uri=admin.remote("copy"))
    admin("push_to_mirrors", repoid="r", wait=True)
    assert refs(admin, "copy")["bookmarks"] == {"mark": work.head()}
    admin("set_branch_rule", repoid="r", pattern="mark")
    work("bookmark", "--delete", "mark")
    assert "mark" in work.attempt("push", "-B", "mark", admin.remote("r"))[1]
    assert refs(admin, "r")["bookmarks"] == {"mark": work.head()}
    assert not admin("get_jobs", state="failed")
