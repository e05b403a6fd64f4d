"""The faults that hit the cluster."""

import random
import shutil
import signal
import time
from collections.abc import Callable

from faults.bystander import Bystander
from faults.cluster import LEASE_SECONDS, Cluster, Member
from support.installation import Process
from support.relay import Link
from support.services import Postgres, sql, until


def at_a_random_moment(member: Member, chance: random.Random, action: Callable[[Link], object]) -> None:
    """Mostly some messages into a transaction, where a stall does the most harm."""
    remaining, chosen = chance.randrange(10), list[Link]()
    opening = b"BEGIN" if chance.random() < 0.8 else b""

    def watcher(link: Link, data: bytes) -> bool:
        nonlocal remaining
        if not chosen and opening in data:
            chosen.append(link)
        remaining -= any(link is one for one in chosen)
        if remaining < 0:
            action(link)
        return remaining < 0

    member.relay.fired.clear()
    member.relay.watcher = watcher
    if not member.relay.fired.wait(3):
        member.relay.watcher = None
        action(chance.choice(until(member.relay.links, "it has a connection")))


class Mischief:
    def __init__(self, cluster: Cluster, bystander: Bystander) -> None:
        self.cluster, self.bystander = cluster, bystander
        self._broken_worker: Process | None = None
        self.faults: list[Callable[[random.Random], None]] = [
            self.pause_worker,
            self.freeze_worker,
            self.freeze_api,
            self.silence_connection,
            self.kill_worker,
            self.kill_api,
            self.add_broken_worker,
            self.flush_redis,
            self.fill_redis,
            self.restart_redis,
            self.restart_postgres,
            self.fail_over,
        ]

    def pause_worker(self, chance: random.Random) -> None:
        """For so long that it loses its jobs."""
        worker = self.cluster.busy_worker(chance).process
        worker.freeze()
        time.sleep(LEASE_SECONDS + 3)
        worker.thaw()

    def freeze_worker(self, chance: random.Random) -> None:
        self._freeze(self.cluster.busy_worker(chance), chance)

    def freeze_api(self, chance: random.Random) -> None:
        self._freeze(chance.choice(self.cluster.apis), chance)

    def _freeze(self, victim: Member, chance: random.Random) -> None:
        at_a_random_moment(victim, chance, lambda _: victim.process.freeze())
        try:
            self.bystander.go_on(chance.choice([api for api in self.cluster.apis if api is not victim]).process.admin)
        finally:
            victim.process.thaw()

    def silence_connection(self, chance: random.Random) -> None:
        """It stays silent for good."""
        if chance.random() < 0.2:
            chance.choice(until(self.cluster.redis_relay.links, "Redis has a connection")).silence()
        else:
            at_a_random_moment(
                chance.choice([*self.cluster.apis, self.cluster.busy_worker(chance)]), chance, Link.silence
            )
        self.bystander.go_on(chance.choice(self.cluster.apis).process.admin)

    def kill_worker(self, chance: random.Random) -> None:
        self._kill(self.cluster.busy_worker(chance))

    def kill_api(self, chance: random.Random) -> None:
        self._kill(chance.choice(self.cluster.apis))

    def _kill(self, victim: Member) -> None:
        victim.process.stop(signal.SIGKILL)
        victim.process = self.cluster.start(victim.role, victim.address, victim.relay)

    def add_broken_worker(self, chance: random.Random) -> None:
        """It lacks its root or one program, and stays until the next one comes."""
        yard, lack = self.cluster.yard, chance.choice(["root", "git", "hg"])
        programs = yard.folder / f"without-{lack}"
        if not programs.exists():
            programs.mkdir()
            for name in {"git", "hg"} - {lack}:
                (programs / name).symlink_to(str(shutil.which(name)))
        if self._broken_worker:
            self._broken_worker.stop()
        usual, yard.search_path = yard.search_path, str(programs)
        self._broken_worker = yard.start("worker", repo_root=yard.folder / "unmounted" if lack == "root" else yard.root)
        yard.search_path = usual

    def flush_redis(self, _: random.Random) -> None:
        self.cluster.redis.command("FLUSHALL")

    def fill_redis(self, chance: random.Random) -> None:
        self.cluster.redis.command("CONFIG", "SET", "maxmemory", "1")
        time.sleep(chance.uniform(0.5, 3))
        self.cluster.redis.command("CONFIG", "SET", "maxmemory", "0")

    def restart_redis(self, chance: random.Random) -> None:
        self.cluster.redis.stop()
        time.sleep(chance.uniform(0, 1.5))
        self.cluster.redis.start()

    def restart_postgres(self, chance: random.Random) -> None:
        self.cluster.postgres.stop(crash=chance.random() < 0.5)
        time.sleep(chance.uniform(0, 1))
        self.cluster.postgres.start()

    def fail_over(self, chance: random.Random) -> None:
        """The address leads to the standby a little before that is promoted. A clean stop hands it every commit."""
        primary = self.cluster.postgres
        self.cluster.postgres = standby = Postgres(standby_of=primary)
        until(lambda: sql(primary.url(), "SELECT 1 FROM pg_stat_replication WHERE state = 'streaming'"), "it follows")
        primary.stop()
        for relay in self.cluster.relays:
            relay.target = standby.port
        time.sleep(chance.uniform(0, 1.5))
        sql(standby.url(), "SELECT pg_promote()")
        primary.close()
