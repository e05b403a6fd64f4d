"""The layers of docs/architecture.md. The compiler holds those between crates, given these dependencies."""

import re
import tomllib

import pytest

from support.installation import PROJECT

MAY_SEE = {
    "shared/base": set(),
    "shared/vcs": {"repoyard-base", "git2"},
    "shared/store": {"repoyard-base", "sqlx", "redis"},
    "shared/domain": {"repoyard-base", "repoyard-vcs", "repoyard-store"},
    "api": {"repoyard-base", "repoyard-vcs", "repoyard-domain", "axum"},
    "worker": {"repoyard-base", "repoyard-vcs", "repoyard-domain", "axum"},
}


@pytest.mark.parametrize("crate", MAY_SEE)
def test_a_crate_sees_only_what_lies_below_it(crate):
    dependencies = tomllib.loads((PROJECT / crate / "Cargo.toml").read_text())["dependencies"]
    guarded = {name for name in dependencies if name.startswith("repoyard") or name in set().union(*MAY_SEE.values())}
    assert guarded <= MAY_SEE[crate]


@pytest.mark.parametrize("crate", ["shared/domain", "api"])
def test_a_module_uses_only_those_before_it(crate):
    """`lib.rs` lists the modules in layers, with an empty line between two layers."""
    source = PROJECT / crate / "src"
    paragraphs = (source / "lib.rs").read_text().split("\n\n")
    layers = {name: number for number, text in enumerate(paragraphs) for name in re.findall(r"mod (\w+);", text)}
    for file in source.rglob("*.rs"):
        own = file.relative_to(source).parts[0].removesuffix(".rs")
        for used in re.findall(r"\bcrate::(\w+|\{[^;]*)", file.read_text()):
            for name in set(re.findall(r"\w+", used)) & layers.keys() - {own}:
                assert layers[name] < layers[own], f"{file} uses {name}"


def test_each_crate_and_folder_says_what_belongs_in_it():
    tops = [file for name in ("lib.rs", "mod.rs") for top in (*MAY_SEE, "cli") for file in (PROJECT / top).rglob(name)]
    assert len(tops) > 20 and [file for file in tops if not file.read_text().startswith("//! ")] == []
