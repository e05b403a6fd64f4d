"""Runs the benchmark from the command line: scripts/bench --help."""

import argparse
import os
import re
import tempfile
from pathlib import Path

from bench import bare, beside, crowded, embedded, large, moving, pages, scaled, ssh
from support.api import Api

PARTS = ["beside", "pages", "bare", "ssh", "large", "moving", "embedded", "scaled", "crowded"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Measures a release build, and prints Markdown.")
    parser.add_argument(
        "--kallithea", nargs=3, metavar=("URL", "KEY", "ROOT"), help="an empty Kallithea on this machine"
    )
    parser.add_argument("--only", choices=PARTS, action="append", help="run just this part")
    options = parser.parse_args()
    parts = options.only or PARTS
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else 'an unknown processor'}")
    kallithea = None
    if options.kallithea:
        url, key, root = options.kallithea
        kallithea = Api(url.rstrip("/"), key), Path(root)
    with tempfile.TemporaryDirectory() as scratch:
        if "beside" in parts and kallithea:
            beside.run(Path(scratch) / "beside", *kallithea)
        if "pages" in parts:
            pages.run(Path(scratch) / "pages", kallithea)
        if "bare" in parts:
            bare.run(Path(scratch) / "bare")
        if "ssh" in parts:
            ssh.run(Path(scratch) / "ssh")
        if "large" in parts:
            large.run(Path(scratch) / "large")
        if "moving" in parts:
            moving.run(Path(scratch) / "moving")
        if "embedded" in parts:
            embedded.run(Path(scratch) / "embedded")
        if "scaled" in parts:
            scaled.run(Path(scratch) / "scaled")
        if "crowded" in parts:
            crowded.run(Path(scratch) / "crowded")


main()
