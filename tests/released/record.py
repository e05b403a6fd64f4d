"""Records a release: `python -m released.record FOLDER`, where FOLDER holds that release's three programs."""

import json
import random
import re
import sys
import tarfile
import tempfile
from pathlib import Path

from released import site, surface
from support.api import Api, Json
from support.installation import PROJECT, Installation
from support.services import Postgres, Redis, program
from support.upstream import Upstream
from support.vcs import Work, run


def record(binaries: Path, target: Path, database: str | None, redis: Redis, scratch: Path) -> None:
    engine = "postgres" if database else "sqlite"
    # The address is sealed into the recording, so it gets a part of the loopback range that nothing else uses.
    address = (f"127.{random.randrange(100, 200)}.{random.randrange(256)}.1", 18080)
    work = Work.new("git", scratch / "upstream")
    work.commit({"README.md": "An upstream\n"}, "Start")
    upstream = Upstream(work, address)
    settings = {**site.SETTINGS, "database_url": database, "redis_url": redis.url}
    with Installation(scratch / "yard", binaries, **settings) as yard:
        admin, keys = site.populate(yard, upstream, scratch / "work")
        replies = [
            {
                "caller": caller,
                "method": method,
                "args": args,
                "reply": Api(admin.url, keys[caller]).reply(method, **args),
            }
            for caller, method, args in site.reads(admin)
        ]
        write_json(target / f"{engine}.json", {"keys": keys, "upstream": address, "replies": replies})
        write_json(target / "surface.json", surface.describe(yard, admin))
        yard.processes[0].stop()
    upstream.close()

    with tarfile.open(target / f"{engine}.tar.gz", "w:gz") as archive:
        for folder in (yard.folder / "data", yard.root, work.path):
            archive.add(folder, folder.name, filter=without_owner)
        if database:
            archive.add(dump(database, scratch), "database.sql", filter=without_owner)


def dump(database: str, scratch: Path) -> Path:
    text = run(program("pg_dump"), "--no-owner", "--inserts", database)
    # Older versions of psql do not know these guards.
    (scratch / "database.sql").write_text(re.sub(r"^\\(un)?restrict .*$", "", text, flags=re.M))
    return scratch / "database.sql"


def without_owner(member: tarfile.TarInfo) -> tarfile.TarInfo:
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def write_json(path: Path, content: Json) -> None:
    """One line for each method, reply and the like."""

    def lines(value: Json) -> str:
        if isinstance(value, dict):
            return "{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(one)}" for name, one in value.items()) + "\n}"
        return "[\n" + ",\n".join(map(json.dumps, value)) + "\n]"

    path.write_text("{" + ",\n".join(f'"{name}": {lines(value)}' for name, value in content.items()) + "}\n")


def main(binaries: Path) -> None:
    target = Path(__file__).parent / run(binaries / "repoyard", "--version").split()[1]
    target.mkdir()
    (target / "repoyard.toml").write_text((PROJECT / "deploy/repoyard.toml").read_text())
    postgres = Postgres()
    redis = Redis()
    try:
        for database in (None, postgres.new_database()):
            with tempfile.TemporaryDirectory() as scratch:
                record(binaries, target, database, redis, Path(scratch))
    finally:
        postgres.close()
        redis.stop()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
