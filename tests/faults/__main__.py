"""Runs the fault run from the command line: scripts/faults --help."""

import argparse
import json
import tempfile
from pathlib import Path

from faults.run import LONG, SHORT, fault_run
from faults.sabotage import show_that_the_run_can_fail
from support.installation import TARGET

LONGEST_WAIT = 10


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/faults", description="Runs jobs while processes and services fail.")
    parser.add_argument("--long", action="store_true", help=f"at least {LONG.jobs} jobs and {LONG.faults} faults")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--sabotage", action="store_true", help="expect failure without the lease check or the sweeper")
    options = parser.parse_args()
    if options.sabotage:
        return show_that_the_run_can_fail(options.seed)
    with tempfile.TemporaryDirectory() as folder:
        figures = fault_run(Path(folder), TARGET / "debug", LONG if options.long else SHORT, options.seed)
    print(json.dumps(figures, indent=2))
    if max(figures["longest_wait_of_others"].values()) > LONGEST_WAIT:
        raise SystemExit(f"A stall held others up for more than {LONGEST_WAIT} seconds.")


main()
