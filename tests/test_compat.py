"""The replies recorded from three real servers; see compat/README.md."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

COMPAT = Path(__file__).parent / "compat"


@pytest.mark.parametrize("dialect", sorted(path.name for path in (COMPAT / "cases").iterdir()))
def test_recorded_cases(either_yard, dialect):
    admin, cases = either_yard.start(dialect=dialect).admin, COMPAT / "cases" / dialect
    options = ["--url", admin.url, "--key", admin.key, "--repo-root", either_yard.root]
    done = subprocess.run([sys.executable, COMPAT / "replay", *options, cases], capture_output=True, text=True)
    steps = sum("fixture" not in step for case in cases.iterdir() for step in json.loads(case.read_text())["steps"])
    assert done.stdout.strip() == f"{steps} passed, 0 failed", done.stdout + done.stderr
