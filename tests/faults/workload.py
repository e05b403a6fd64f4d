"""The calls and pushes that go on during the faults."""

import random
import threading
import time
from pathlib import Path

from faults.cluster import Cluster
from support.api import Json
from support.receiver import Receiver
from support.upstream import Upstream
from support.vcs import Work, run

# What a call may be told when another has just renamed, deleted or forked its repository.
RACES = {"not_found", "already_exists", "conflict"}
MOST_OPEN_JOBS = 12
MOST_REPOSITORIES = 40


class Workload:
    def __init__(self, cluster: Cluster, upstreams: list[Upstream], folder: Path, receiver: Receiver) -> None:
        self.cluster, self.upstreams = cluster, upstreams
        self.accepted: set[str] = set()
        self.stop = threading.Event()
        self.pushers = [Work.new(vcs, folder / f"pusher-{vcs}") for vcs in ("git", "hg")]
        # The last push to each repository that the server acknowledged.
        self.acknowledged: dict[str, str] = {}
        self.acknowledged_heads: set[str] = set()
        self.receiver = receiver
        for work in self.pushers:
            self.call(f"pushed-{work.vcs}", "create_repo", repo_name=f"pushed-{work.vcs}", repo_type=work.vcs)
            self.add_listeners(work.vcs)
        self.add_repository_that_needs_repacking()

    def add_listeners(self, vcs: str) -> None:
        """The push mirror's target is served by one of the processes that the faults hit."""
        name, target = f"pushed-{vcs}", self.cluster.apis[0].process.admin.remote(f"copy-{vcs}")
        self.call(f"copy-{vcs}", "create_repo", repo_name=f"copy-{vcs}", repo_type=vcs)
        self.call(f"mirror-{vcs}", "create_push_mirror", repoid=name, push_uri=target)
        self.call(f"hook-{vcs}", "create_webhook", repoid=name, url=self.receiver.url, events="push")

    def add_repository_that_needs_repacking(self) -> None:
        reply = self.call("packs", "create_repo", repo_name="packs", repo_type="git", clone_uri=self.upstreams[0].url)
        self.cluster.apis[0].process.admin.ended(reply["result"]["job_id"])
        for number in range(35):
            git = ["git", f"--git-dir={self.cluster.yard.root}/packs"]
            blob = run(*git, "hash-object", "-w", "--stdin", stdin=b"%d" % number)
            run(*git, "pack-objects", self.cluster.yard.root / "packs/objects/pack/pack", stdin=f"{blob}\n".encode())
        self.call("repack", "pull", repoid="packs")

    def call(self, key: str, method: str, /, **args: Json) -> Json:
        reply = self.cluster.call(method, idempotency_key=key, **args)
        assert reply["error"] is None or reply["error_code"] in RACES, (method, args, reply)
        if isinstance(reply["result"], dict) and "job_id" in reply["result"]:
            self.accepted.add(reply["result"]["job_id"])
        return reply

    def make_calls(self, chance: random.Random) -> None:
        while not self.stop.is_set():
            if len(self.cluster.call("get_jobs", state="queued")["result"]) > MOST_OPEN_JOBS:
                time.sleep(0.1)
            else:
                self.make_call(chance)

    def make_call(self, chance: random.Random) -> None:
        key, upstream = f"{chance.getrandbits(48):x}", chance.choice(self.upstreams)
        repos = self.cluster.call("get_repos", name="/")["result"]
        repo, name = chance.choice(repos)["repo_id"] if repos else 0, f"g{chance.randrange(4)}/r{key}"
        trash = [deleted["repo_id"] for deleted in self.cluster.call("get_deleted_repos")["result"][:5]]
        mirror = {"repo_type": upstream.vcs, "clone_uri": upstream.url, "enable_statistics": chance.random() < 0.3}
        growth = 4 if len(repos) < MOST_REPOSITORIES else 0
        choices: list[tuple[int, str, dict[str, Json]]] = [
            (growth, "create_repo", {"repo_name": name, **mirror}),
            (growth, "fork_repo", {"repoid": repo, "fork_name": name}),
            (growth // 4, "restore_repo", {"repoid": chance.choice(trash or [0])}),
            (10, "pull", {"repoid": repo}),
            (2, "update_repo", {"repoid": repo, "name": name}),
            (2, "delete_repo", {"repoid": repo, "forks": chance.choice(["detach", "delete", None])}),
            (1, "rescan_repos", {"remove_obsolete": True}),
        ]
        [(_, method, args)] = chance.choices(choices, [weight for weight, _, _ in choices])
        self.call(key, method, **args)

    def commit_and_push(self, chance: random.Random) -> None:
        while not self.stop.wait(0.5):
            chance.choice(self.upstreams).work.commit()
            work = chance.choice(self.pushers)
            head, name = work.commit(), f"pushed-{work.vcs}"
            if work.push(chance.choice(self.cluster.apis).process.admin.remote(name))[0]:
                self.acknowledged[name] = head
                self.acknowledged_heads.add(head)
