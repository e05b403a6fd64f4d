"""Random histories are mirrored, forked and pulled step by step, and compared with plain `git` and `hg`."""

import io
import os
import random
import tarfile
import urllib.parse

import pytest

from support.mirrors import mirror, pull, refs
from support.upstream import Upstream
from support.vcs import Work

NAMES = ["topic", "a", "a/b", "grüße", "v1.0", "x+y", "#7", "it's", "100%"]
PATHS = ["README", "src/main.c", "a dir/b c", "ünï/çode", "-dash", "run.bat", "q?*", "stamp"]
STEPS = int(os.environ.get("DIFFERENTIAL_STEPS", 12))
SEEDS = range(int(os.environ.get("DIFFERENTIAL_SEEDS", 2)))


def change_git(work, chance):
    name, known = chance.choice(NAMES), work("rev-list", "--branches", "HEAD").split()
    some = chance.choice(known)
    commands = [
        ["checkout", "-B", name, some],
        ["branch", "-D", name],
        ["branch", "-m", name],
        ["merge", "--no-ff", "-s", "ours", some],
        ["commit", "--amend", "--allow-empty", "-m", f"Amended {chance.random()}"],
        ["reset", "--hard", some],
        ["tag", "-f", name, some],
        ["tag", "-f", "-a", "-m", "Tag", name, some],
        ["tag", "-d", name],
        ["notes", "append", "-m", name, some],
    ]
    work.attempt(*chance.choice(commands))


def change_hg(work, chance):
    name, some = chance.choice(NAMES), chance.choice(work("log", "-T", "{node} ").split())
    sequences = [
        [["update", "-C", some], ["branch", "-f", name]],
        [["update", "-C", some]],
        [["merge", "--tool=:local", some], ["commit", "-m", "Merge"]],
        [["commit", "--amend", "-m", f"Amended {chance.random()}"]],
        [["commit", "--close-branch", "-m", "Close"]],
        [["tag", "-f", "-r", some, name]],
        [["bookmark", "-f", "-r", some, f"{name} mark"]],
        [["bookmark", "-d", f"{name} mark"]],
        [["phase", "--public", some]],
        [["commit", "--secret", "--config", "ui.allowemptycommit=yes", "-m", "Secret"], ["update", ".^"]],
    ]
    for command in chance.choice(sequences):
        work.attempt(*command)


def state(vcs, url, path):
    """All that a fresh clone gets."""
    if vcs == "git":
        clone = Work.clone(vcs, url, path, "--mirror")
        return clone, [clone("for-each-ref"), clone("symbolic-ref", "HEAD")]
    clone = Work.clone(vcs, url, path, "-U", "--config", "experimental.evolution=all")
    (path / ".hg/hgrc").write_text("[experimental]\nevolution = all\n")
    return clone, sorted(clone("log", "-T", "{node} {phase} {branch} {bookmarks} {obsolete}\n").splitlines())


def names(clone):
    if clone.vcs == "git":
        listed = clone("for-each-ref", "--format=%(refname) %(objectname) %(*objectname)").splitlines()
        found = [(ref.split("/", 2)[1:], ids[-1]) for ref, *ids in map(str.split, listed)]
        kinds = {"branches": "heads", "tags": "tags"}
        return {kind: {name: id for (space, name), id in found if space == wanted} for kind, wanted in kinds.items()}
    templates = {"tags": "{tag}", "bookmarks": "{bookmark}"}
    listed = {kind: clone(kind, "-T", f"{name}\t{{node}}\n").splitlines() for kind, name in templates.items()}
    return {
        kind: dict(line.split("\t") for line in lines if not line.startswith("tip\t")) for kind, lines in listed.items()
    }


def unpacked(archive):
    opened = tarfile.open(fileobj=io.BytesIO(archive))
    return {member.name: (member.mode, opened.extractfile(member).read()) for member in opened if member.isfile()}


@pytest.mark.parametrize("seed", SEEDS)
def test_mirrors_and_forks_agree_with_the_plain_tools(admin, vcs, folder, seed):
    chance, work = random.Random(seed), Work.new(vcs, folder())
    if vcs == "hg":
        (work.path / ".hg/hgrc").write_text("[phases]\npublish = False\n[experimental]\nevolution = all\n")
    work.commit({".gitattributes": "*.bat eol=crlf\nstamp export-subst\n-dash export-ignore\n"})
    upstream = Upstream(work)
    try:
        mirror(admin, upstream, enable_downloads=True)
        admin("fork_repo", repoid="r", fork_name="fork", enable_downloads=True, wait=True)
        for _ in range(STEPS if vcs == "git" else STEPS // 3):
            for _ in range(3):
                (change_git if vcs == "git" else change_hg)(work, chance)
                if chance.random() < 0.5:
                    work.commit({chance.choice(PATHS): f"$Format:%H$ {chance.random()}\n"})
            plain, expected = state(vcs, upstream.url, folder())
            for name in ("r", "fork"):
                assert pull(admin, name)["left_alone"] == []
                assert state(vcs, admin.remote(name), folder())[1] == expected
            compare_views(admin, chance.choice(["r", "fork"]), plain, chance)
    finally:
        upstream.close()


def compare_views(admin, name, plain, chance):
    shown = refs(admin, name)
    shown["tags"].pop("tip", None)
    assert shown == shown | names(plain)
    is_git = plain.vcs == "git"
    changesets = (plain("rev-list", "--branches", "--tags") if is_git else plain("log", "-T", "{node} ")).split()
    assert {changeset["raw_id"] for changeset in admin("get_changesets", repoid=name)} == set(changesets)

    some, file = chance.choice(changesets), plain.path.with_suffix(".tar")
    prefix = f"--prefix={name}-{some[:12]}/"
    plain("archive", prefix, *(["-o", file, some] if is_git else ["-r", some, file]))
    assert unpacked(admin.get(f"{name}/archive/{some}.tar.gz").body) == unpacked(file.read_bytes())
    paths = (plain("ls-tree", "-rz", "--name-only", some) if is_git else plain("files", "-0", "-r", some)).split("\0")[
        :-1
    ]
    nodes = admin("get_repo_nodes", repoid=name, revision=some, root_path="/", ret_type="files")
    assert [node["name"] for node in nodes] == sorted(paths)
    path = chance.choice(paths)
    content = plain("cat-file", "blob", f"{some}:{path}") if is_git else plain("cat", "-r", some, f"path:{path}")
    assert admin.get(f"{name}/raw/{some}/{urllib.parse.quote(path)}").text.strip() == content
