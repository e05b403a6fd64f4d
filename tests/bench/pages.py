"""The pages of a repository, beside Kallithea's and on a very long history."""

import shutil
import statistics
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from bench import histories
from bench.measure import RELEASE, milliseconds, row, seconds, table, verdict
from support.api import Api, request
from support.installation import Installation
from support.vcs import Work
from support.vcs import run as call

ROUNDS = 9
LONG = 100_000
CODE = "def function_{0}(value):\n    # Version {1}.\n    return value * {1} + len('text')\n\n"
README = "## Part {0}\n\nSome *text* with a [link](src/module{0}.py).\n\n- one\n- two\n\n"


def project(vcs: str, path: Path) -> Path:
    """100 changesets, each of which edits one place in each of the files that are asked for."""
    work = Work.new(vcs, path)
    versions = [0] * 100
    others = {f"file{number}.txt": f"{number}\n" for number in range(20)}
    for number in range(100):
        versions[number] = number
        code = "".join(CODE.format(place, version) for place, version in enumerate(versions))
        files = {f"src/module{module}.py": f"# {module}\n{code}" for module in range(ROUNDS)}
        work.commit({"README.md": "".join(map(README.format, range(30))), **others, **files})
    call(vcs, "clone", "--bare" if vcs == "git" else "-U", path, path.with_suffix(".stored"))
    return path.with_suffix(".stored")


def timed(api: Api, paths: Sequence[str], expected: str) -> float:
    def fetch(path: str) -> None:
        response = request(f"{api.url}/{path}")
        assert response.status == 200 and expected in response.text, (api.url, path, response.status)

    return statistics.median(seconds(partial(fetch, path)) for path in paths)


def beside(yard: Installation, ours: Api, kallithea: Api, kallithea_root: Path) -> None:
    table("Pages beside Kallithea", "Page", "Kallithea", "Repoyard", "Ratio", "Target")
    for vcs, kind in [("git", "Git"), ("hg", "Mercurial")]:
        name, stored = f"pages-{vcs}", project(vcs, yard.folder / f"pages-{vcs}")
        for api, root in [(kallithea, kallithea_root), (ours, yard.root)]:
            shutil.copytree(stored, root / name)
            api("rescan_repos")
            api("grant_user_permission", repoid=name, userid="default", perm="repository.read")
            timed(api, [f"{name}/files/tip/README.md"], "Part 3")
        files = [f"tip/src/module{number}.py" for number in range(ROUNDS)]
        for page, paths, expected, target in [
            ("Summary", ["summary"] * ROUNDS, "Part 3", 10),
            ("Changelog", ["changelog?size=50"] * ROUNDS, "Change", 10),
            ("File, the first time", [f"files/{file}" for file in files], "function_99", None),
            ("File", [f"files/{file}" for file in files], "function_99", 10),
            ("Annotation, the first time", [f"annotate/{file}" for file in files], "function_99", None),
            ("Annotation", [f"annotate/{file}" for file in files], "function_99", 10),
        ]:
            times = [timed(api, [f"{name}/{path}" for path in paths], expected) for api in (kallithea, ours)]
            ratio = times[0] / times[1]
            row(
                f"{page}, {kind}",
                *map(milliseconds, times),
                f"{ratio:.1f}",
                verdict("10", ratio >= 10) if target else "",
            )


def long(yard: Installation, ours: Api) -> None:
    table("Pages on 100,000 commits", "Page", "Git", "Mercurial", "Target")
    histories.git(yard.root / "long-git", LONG)
    call("hg", "init", yard.root / "long-hg")
    call("hg", "debugbuilddag", "--overwritten-file", f"+{LONG}", cwd=yard.root / "long-hg")
    ours("rescan_repos")
    for page, git, hg, has_target in [
        ("Summary", "summary", "summary", True),
        ("File, each time of another revision", "files/{0}/dir0/file0.txt", "files/{0}/of", True),
        ("Changelog", "changelog?page={1}", "changelog?page={1}", True),
        ("Annotation, each time of another revision", "annotate/{0}/dir0/file0.txt", "annotate/{0}/of", False),
    ]:
        times = []
        for name, pattern in [("long-git", git), ("long-hg", hg)]:
            newest = ours("get_changesets", repoid=name, start=str(LONG - 5))
            paths = [pattern.format(one["raw_id"], 1 + 400 * place) for place, one in enumerate(newest)]
            times.append(timed(ours, [f"{name}/{path}" for path in paths], name))
        row(page, *map(milliseconds, times), verdict("100 ms", max(times) < 0.1) if has_target else "")


def run(folder: Path, kallithea: tuple[Api, Path] | None) -> None:
    with Installation(folder, RELEASE, dialect="kallithea-0.7") as yard:
        ours = yard.start().admin
        if kallithea:
            beside(yard, ours, *kallithea)
        long(yard, ours)
