"""Someone whose repositories have nothing to do with a stall, and who must hardly notice it."""

import itertools
import signal
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from faults.cluster import Cluster
from support.api import Api
from support.vcs import Work


class Bystander:
    def __init__(self, cluster: Cluster, folder: Path) -> None:
        self.cluster, self.work, self._numbers = cluster, Work.new("git", folder / "bystander"), itertools.count()
        cluster.apis[0].process.admin("create_repo", repo_name="bystander", repo_type="git")
        # The longest that each step has taken, in seconds.
        self.longest: dict[str, float] = {}

    def go_on(self, admin: Api) -> None:
        """Each step has to succeed at the first try, while the stall lasts."""
        self.work.commit()
        steps: dict[str, Callable[[], object]] = {
            "read": lambda: admin("get_repo", repoid="bystander"),
            "create": lambda: admin("create_repo", repo_name=f"bystander{next(self._numbers)}", repo_type="git"),
            "push": lambda: self.work("push", admin.remote("bystander"), "--all"),
            "start a worker": lambda: self.cluster.yard.start("worker").popen.send_signal(signal.SIGTERM),
        }
        with ThreadPoolExecutor() as pool:
            list(pool.map(self._take, steps, steps.values()))

    def _take(self, name: str, step: Callable[[], object]) -> None:
        started = time.monotonic()
        step()
        self.longest[name] = max(self.longest.get(name, 0), round(time.monotonic() - started, 1))
