"""The short fault run. `scripts/faults --long` is the long one."""

from faults.run import SHORT, fault_run
from support.installation import TARGET


def test_nothing_is_lost_or_done_twice_under_faults(tmp_path):
    figures = fault_run(tmp_path, TARGET / "debug", SHORT, seed=1)
    assert figures["accepted"] >= SHORT.jobs and len(figures["faults"]) == 12
    assert len(figures["longest_wait_of_others"]) == 4
    assert {"pull", "create_repo", "fork_repo", "repack"} <= set(figures["kinds"])
