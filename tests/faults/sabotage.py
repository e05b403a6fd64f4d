"""Shows that the fault run can fail, by running it on builds that lack a safeguard."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from faults.run import SHORT, fault_run
from support.installation import PROJECT, TARGET

SABOTAGES = {
    "the lease check": (
        "shared/domain/src/jobs/lease.rs",
        "id = $1 AND state = 'running' AND attempts = $2",
        "id = $1 AND $2 = $2",
    ),
    "the sweeper": ("cli/src/serve.rs", "tokio::spawn(sweeper::run(", "drop(sweeper::run("),
}


def build(source: Path) -> None:
    subprocess.run(
        ["cargo", "build", "--locked", "-q"],
        cwd=source,
        env={**os.environ, "CARGO_TARGET_DIR": str(TARGET)},
        check=True,
    )


def build_sabotaged(folder: Path, file: str, original: str, replacement: str) -> Path:
    """Builds a changed copy of the source, with the compiled dependencies of the real one."""
    source, binaries = folder / "source", folder / "binaries"
    shutil.copytree(
        PROJECT, source, ignore=shutil.ignore_patterns("target", ".git", "repoyard-data"), copy_function=shutil.copy
    )
    text = (source / file).read_text()
    assert text.count(original) == 1, f"{file} no longer has `{original}`"
    (source / file).write_text(text.replace(original, replacement))
    binaries.mkdir()
    try:
        build(source)
        for name in ("repoyard-api", "repoyard-worker"):
            shutil.copy(TARGET / "debug" / name, binaries)
    finally:
        # Cargo goes by file times, and would otherwise take the changed build for the real one.
        subprocess.run(["cargo", "clean", "-q", "-p", "repoyard-domain", "-p", "repoyard"], cwd=PROJECT, check=True)
        build(PROJECT)
    return binaries


def show_that_the_run_can_fail(seed: int) -> None:
    for name, change in SABOTAGES.items():
        with tempfile.TemporaryDirectory() as folder:
            binaries = build_sabotaged(Path(folder), *change)
            try:
                fault_run(Path(folder), binaries, SHORT, seed)
            except AssertionError as failure:
                print(f"Without {name}, the run fails: {failure}")
            else:
                raise SystemExit(f"Without {name}, the run still passes.")
