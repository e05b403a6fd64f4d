"""Two API processes and three workers on PostgreSQL and Redis, each reaching those through a relay."""

import contextlib
import http.client
import random
from dataclasses import dataclass
from pathlib import Path

from support.api import Json
from support.installation import Installation, Process
from support.relay import Relay
from support.services import Postgres, Redis, free_port, sql, until

LEASE_SECONDS = 2


@dataclass
class Member:
    role: str
    address: str
    relay: Relay
    process: Process


class Cluster:
    def __init__(self, folder: Path, binaries: Path, cleanup: contextlib.ExitStack) -> None:
        self.postgres, self.redis = Postgres(), Redis()
        cleanup.callback(lambda: self.postgres.close())
        cleanup.callback(self.redis.stop)
        self._cleanup, self.relays = cleanup, list[Relay]()
        self.redis_relay = cleanup.enter_context(contextlib.closing(Relay(self.redis.port)))
        settings = {"redis_url": self.redis_relay.before(self.redis.url), "lease_seconds": LEASE_SECONDS}
        self.yard = cleanup.enter_context(
            Installation(folder, binaries, worker_concurrency=2, job_attempts=8, **settings)
        )
        self.apis = [self._add("api") for _ in range(2)]
        self.workers = [self._add("worker") for _ in range(3)]
        # For workers that come and go.
        self.yard.settings["database_url"] = self._new_relay().before(self.postgres.url())

    def _new_relay(self) -> Relay:
        self.relays.append(self._cleanup.enter_context(contextlib.closing(Relay(self.postgres.port))))
        return self.relays[-1]

    def _add(self, role: str) -> Member:
        address, relay = f"127.0.0.1:{free_port()}", self._new_relay()
        return Member(role, address, relay, self.start(role, address, relay))

    def start(self, role: str, address: str, relay: Relay) -> Process:
        return self.yard.start(role, listen=address, database_url=relay.before(self.postgres.url()))

    def rows(self, query: str) -> list[list[str]]:
        return sql(self.postgres.url(), query)

    def call(self, method: str, /, **args: Json) -> Json:
        """Repeats a call on either process until it gets a verdict, as a careful script would."""

        def attempt() -> Json:
            for api in random.sample(self.apis, 2):
                with contextlib.suppress(OSError, http.client.HTTPException):
                    reply = api.process.admin.reply(method, **args)
                    if reply.get("error_code") not in ("unavailable", "busy"):
                        return reply
            return None

        return until(attempt, f"{method} is answered", seconds=120)

    def busy_worker(self, chance: random.Random) -> Member:
        """A fault that hits an idle worker shows little, so this waits a while for a busy one."""
        running = "SELECT pid FROM workers WHERE name IN (SELECT worker FROM jobs WHERE state = 'running')"
        for _ in range(40):
            pids = [int(row[0]) for row in self.rows(running)]
            if busy := [worker for worker in self.workers if worker.process.pid in pids]:
                return chance.choice(busy)
        return chance.choice(self.workers)
