"""Two API processes and three workers on PostgreSQL and Redis, and the faults that hit them."""

import contextlib
import http.client
import os
import random
import signal
import time
from collections.abc import Callable
from pathlib import Path

from support.api import Json
from support.installation import Installation
from support.services import Postgres, Redis, free_port, sql, until

LEASE_SECONDS = 2


class Cluster:
    def __init__(self, folder: Path, binaries: Path, cleanup: contextlib.ExitStack) -> None:
        self.postgres, self.redis = Postgres(), Redis()
        cleanup.callback(self.postgres.close)
        cleanup.callback(self.redis.stop)
        self.database = self.postgres.new_database()
        settings = {"database_url": self.database, "redis_url": self.redis.url, "lease_seconds": LEASE_SECONDS}
        self.yard = cleanup.enter_context(
            Installation(folder, binaries, worker_concurrency=2, job_attempts=8, **settings)
        )
        self.addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]
        self.apis = [self.yard.start("api", listen=address) for address in self.addresses]
        self.workers = [self.yard.start("worker") for _ in range(3)]
        self.faults: list[Callable[[random.Random], None]] = [
            self.pause_worker,
            self.kill_worker,
            self.kill_api,
            self.flush_redis,
            self.restart_redis,
            self.restart_postgres,
        ]

    def call(self, method: str, /, **args: Json) -> Json:
        """Repeats a call on either process until it gets a verdict, as a careful script would."""

        def attempt() -> Json:
            for api in random.sample(self.apis, 2):
                with contextlib.suppress(OSError, http.client.HTTPException):
                    reply = api.admin.reply(method, **args)
                    if reply.get("error_code") not in ("unavailable", "busy"):
                        return reply
            return None

        return until(attempt, f"{method} is answered", seconds=120)

    def busy_worker(self, chance: random.Random) -> int:
        """A fault that hits an idle worker shows little, so this waits a while for a busy one."""
        running = "SELECT pid FROM workers WHERE name IN (SELECT worker FROM jobs WHERE state = 'running')"
        for _ in range(40):
            pids = [int(row[0]) for row in sql(self.database, running)]
            if busy := [index for index, worker in enumerate(self.workers) if worker.pid in pids]:
                return chance.choice(busy)
        return chance.randrange(len(self.workers))

    def pause_worker(self, chance: random.Random) -> None:
        worker = self.workers[self.busy_worker(chance)]
        os.kill(worker.pid, signal.SIGSTOP)
        time.sleep(LEASE_SECONDS + 3)
        os.kill(worker.pid, signal.SIGCONT)

    def kill_worker(self, chance: random.Random) -> None:
        index = self.busy_worker(chance)
        self.workers[index].stop(signal.SIGKILL)
        self.workers[index] = self.yard.start("worker")

    def kill_api(self, chance: random.Random) -> None:
        index = chance.randrange(len(self.apis))
        self.apis[index].stop(signal.SIGKILL)
        self.apis[index] = self.yard.start("api", listen=self.addresses[index])

    def flush_redis(self, _: random.Random) -> None:
        self.redis.command("FLUSHALL")

    def restart_redis(self, chance: random.Random) -> None:
        self.redis.stop()
        time.sleep(chance.uniform(0, 1.5))
        self.redis.start()

    def restart_postgres(self, chance: random.Random) -> None:
        self.postgres.stop(crash=chance.random() < 0.5)
        time.sleep(chance.uniform(0, 1))
        self.postgres.start()
