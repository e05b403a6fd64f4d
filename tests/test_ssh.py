"""Clone, pull and push through a real sshd."""

import contextlib
import getpass
import os
import random
import shlex
import subprocess

import pytest

from support.api import Api
from support.console import Visitor
from support.services import until
from support.sshd import Laptop, in_front_of
from support.vcs import Work, attempt, run, verify


def tip(admin, name="r"):
    return admin("get_repo", repoid=name)["last_changeset"]["raw_id"]


def remote_command(laptop, sshd, *command):
    return [*shlex.split(laptop.ssh), "-p", str(sshd.port), f"{getpass.getuser()}@localhost", *command]


def test_every_form_of_address_works(either_yard, sshd, vcs, laptop_of, folder):
    admin = either_yard.start(ssh_url=sshd.origin + "/").admin
    laptop = laptop_of(admin)
    admin("create_repo", repo_name="größe/r", repo_type=vcs, private=True)
    work = laptop.clone(vcs, f"{sshd.origin}/größe/r", folder())
    work.commit({"noise": random.Random(1).randbytes(3 << 20)})
    assert laptop.push(work, f"{sshd.origin}/größe/r")[0]
    laptop.ssh += f" -p {sshd.port}"
    urls = [f"{sshd.origin}/{path}" for path in ("gr%C3%B6%C3%9Fe/r/", "/größe/R", "_1", "größe/r.git", "~/größe/r")]
    urls += [f"{getpass.getuser()}@localhost:{path}" for path in ("größe/r", "/größe/r") if vcs == "git"]
    for url in urls:
        assert laptop.clone(vcs, url, folder()).files() == work.files(), url
    visitor = Visitor(admin.url)
    visitor.sign_in(api_key=admin.key)
    assert f"{vcs} clone {sshd.origin}/gr%C3%B6%C3%9Fe/r" in visitor.send("_1").text


@pytest.mark.parametrize("passes_protocol", [True, False])
def test_git_negotiates_in_old_and_new_protocols(yard, laptop_of, folder, passes_protocol):
    admin = yard.start().admin
    laptop = laptop_of(admin)
    admin("create_repo", repo_name="r", repo_type="git")
    with contextlib.closing(in_front_of(yard, passes_protocol)) as sshd:
        url, work = f"{sshd.origin}/r", Work.new("git", folder())
        for number in range(5):
            work.commit({"text": "".join(f"line {line}\n" for line in range(500 + number))})
        work("branch", "doomed")
        assert laptop.push(work, url, "--all", "--push-option=ci.skip")[0]
        traced = run("git", "ls-remote", url, GIT_SSH_COMMAND=laptop.ssh, GIT_TRACE_PACKET="1")
        assert ("< version 2" in traced) == passes_protocol

        other = laptop.clone("git", url, folder(), "--depth=1")
        for _ in range(40):
            other("commit", "--allow-empty", "-m", "Unknown to the server")
        head = work.commit()
        assert laptop.push(work, url)[0] and laptop.push(work, url)[0]
        laptop.run("git", "fetch", "--unshallow", cwd=other.path)
        assert other("rev-parse", "origin/main") == head and other("rev-list", "--count", head) == "6"
        assert laptop.push(other, url, "HEAD:refs/heads/other")[0] and laptop.push(work, url, ":doomed")[0]
        assert sorted(admin("get_repo_refs", repoid="r")["branches"]) == ["main", "other"]
    verify("git", yard.root / "r")
    yard.wait_until_clean()


def test_a_git_push_ends_with_its_pack_and_not_before(yard, sshd, laptop_of, folder):
    admin = yard.start().admin
    laptop, work = laptop_of(admin), Work.new("git", folder())
    admin("create_repo", repo_name="r", repo_type="git")
    head = work.commit()
    pack = subprocess.check_output(["git", "pack-objects", "-q", "--all", "--stdout"], cwd=work.path, input=b"")
    update = f"{'0' * 40} {head} refs/heads/main\0report-status".encode()
    push = b"%04x%s0000%s" % (len(update) + 4, update, pack)
    command = remote_command(laptop, sshd, "git-receive-pack 'r'")
    assert "in the middle" in attempt(*command, stdin=push[:-1])[1] and tip(admin) != head
    # As JGit and libgit2 do, this client leaves its side open.
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
        client.stdin.write(push)
        client.stdin.flush()
        assert b"ok refs/heads/main" in client.stdout.read()
    assert tip(admin) == head
    yard.wait_until_clean()


@pytest.mark.parametrize("bundles", [[], ["--config", "devel.legacy.exchange=bundle1"]])
def test_a_mercurial_reader_changes_nothing(yard, sshd, laptop_of, folder, bundles):
    admin = yard.start().admin
    writer, reader = laptop_of(admin), laptop_of(admin.add_user("reader"))
    admin("create_repo", repo_name="r")
    (yard.root / "r/.hg/hgrc").write_text("[phases]\npublish = False\n")
    url, work = f"{sshd.origin}/r", Work.new("hg", folder())
    head = work.commit()
    work("bookmark", "--inactive", "mark")
    assert writer.push(work, url, "-B", "mark", *bundles)[0]
    for options in (["--stream"], ["--pull"], ["-r", head]):
        assert reader.clone("hg", url, folder(), *options, *bundles)("log", "-r", "mark", "-T", "{node}") == head

    def stored():
        return run("hg", "log", "-R", yard.root / "r", "-T", "{node} {phase} {bookmarks}\n")

    work("phase", "--public", ".")
    work("bookmark", "--inactive", "new")
    reader.push(work, url, "-B", "new", *bundles)
    work.commit()
    accepted, said = reader.push(work, url, "--force", *bundles)
    assert not accepted and "write" in said and "Traceback" not in said
    batch = f"pushkey namespace=bookmarks,key=sly,old=,new={head}"
    for words in (f"batch\n* 0\ncmds {len(batch)}\n{batch}", f"putlfile\nsha 40\n{head}1\nx0\n"):
        assert not attempt(*remote_command(reader, sshd, "hg -R r serve --stdio"), stdin=words.encode())[0]
    assert stored() == f"{head} draft mark" and not (yard.root / "r/.hg/largefiles").exists()


def test_rules_locks_hooks_and_the_audit_log_apply(yard, sshd, vcs, laptop_of, folder, receiver):
    admin = yard.start().admin
    ann = admin.add_user("ann")
    laptop, url, work = laptop_of(ann), f"{sshd.origin}/r", Work.new(vcs, folder())
    admin("create_repo", repo_name="r", repo_type=vcs)
    admin.grant("r", "ann", "write")
    admin("create_webhook", repoid="r", url=receiver.url, events="push")
    head = work.commit()
    assert laptop.push(work, url)[0]
    entry = admin("get_audit_log", action="push")[0]
    assert "ann" in entry.values() and "127.0.0.1" in entry.values()
    until(
        lambda: [one["state"] for one in admin("get_webhook_deliveries", webhook_id=1)] == ["delivered"], "it is told"
    )

    work.commit()
    admin("set_branch_rule", repoid="r", pattern=work.branch, admins_only=True)
    accepted, said = laptop.push(work, url)
    assert not accepted and "admins" in said and tip(admin) == head

    admin("update_repo", repoid="r", enable_locking=True)
    laptop.clone(vcs, url, folder())
    assert "locked by user `ann`" in laptop_of(admin).attempt(vcs, "clone", url, folder())[1]


def test_a_revocation_holds_from_the_next_connection(yard, sshd, laptop_of):
    server = yard.start()
    admin, ann = server.admin, server.admin.add_user("ann")
    laptop = laptop_of(ann)
    admin("create_repo", repo_name="r", repo_type="git")

    def look():
        return laptop.attempt("git", "ls-remote", f"{sshd.origin}/r")

    admin("add_user_ip", userid="ann", ip_addr="10.0.0.0/8")
    assert "IP:127.0.0.1 not allowed" in look()[1]
    admin("remove_user_ip", userid="ann", ip_addr="10.0.0.0/8")
    admin("update_user", userid="ann", active=False)
    assert "Permission denied" in look()[1]
    admin("update_user", userid="ann", active=True)
    assert look()[0]

    # A shared connection outlives the check at its start.
    laptop.ssh += f" -oControlPath=/proc/{os.getpid()}/fd/{(held := os.open(yard.folder, os.O_RDONLY))}/shared"
    with subprocess.Popen([*remote_command(laptop, sshd)[:-1], "-MN", f"{getpass.getuser()}@localhost"]) as master:
        until((yard.folder / "shared").exists, "the connection is open")
        ann("remove_ssh_key", key_id=laptop.key_id)
        said = look()[1]
        master.kill()
    os.close(held)
    assert "no longer valid" in said and "Permission denied" in look()[1]


def test_there_is_no_shell(yard, sshd, laptop_of, tmp_path):
    admin = yard.start().admin
    laptop = laptop_of(admin)
    admin("create_repo", repo_name="r", repo_type="git")
    touch = f"touch {tmp_path}/ran"
    assert "no shell" in attempt(*remote_command(laptop, sshd))[1]
    commands = [
        touch,
        f"git-upload-pack 'r'; {touch}",
        f'git-upload-pack "$({touch})"',
        "hg init new",
        "hg -R r serve --stdio",
    ]
    commands += [
        "git-upload-pack '../root/r'",
        f"git-upload-pack '{yard.root}/r'",
        "git-upload-pack ''",
        "git-upload-pack --help",
    ]
    for command in commands:
        succeeded, said = attempt(*remote_command(laptop, sshd, command), stdin=b"hello\n")
        assert not succeeded and said.startswith("Repoyard: "), (command, said)
    assert not (tmp_path / "ran").exists() and admin.names() == ["r"]


def test_any_living_api_process_serves(scaled, sshd, laptop_of):
    first, second = scaled.start("api"), scaled.start("api")
    laptop = laptop_of(first.admin)
    first.admin("create_repo", repo_name="r", repo_type="git")
    first.freeze()
    laptop.run("git", "ls-remote", f"{sshd.origin}/r")
    first.thaw()
    assert [process.stop() for process in (first, second)] == [0, 0]
    done = scaled.command("ssh-keys", *laptop.public_key.split()[:2])
    assert (done.returncode, done.stdout) == (1, "") and "no Repoyard" in done.stderr


@pytest.mark.parametrize("kind", ["ed25519", "rsa", "ecdsa"])
def test_keys_are_taken_as_people_paste_them(yard, folder, kind):
    admin, laptop = yard.start().admin, Laptop(folder(), kind)
    line, (name, encoded) = laptop.public_key, laptop.public_key.split()[:2]
    fingerprint = run("ssh-keygen", "-l", "-f", laptop.private_key).split()[1]
    broken = "\r\n".join(encoded[start : start + 30] for start in range(0, len(encoded), 30))
    forms = [
        f"\ufeff  {line}\r\n",
        f"{name}\n{broken} me@my laptop",
        f'no-pty,command="x y" {line}',
        f'"{line}"',
        encoded,
    ]
    for pasted in [*forms, run("ssh-keygen", "-e", "-f", laptop.private_key)]:
        key = admin("add_ssh_key", key=pasted)
        assert (key["fingerprint"], key["key"]) == (fingerprint, f"{name} {encoded}")
        assert admin("get_ssh_keys") == [key] and "already exist" in admin.error("add_ssh_key", key=line)
        printed = yard.command("ssh-keys", name, encoded).stdout
        assert printed.startswith('restrict,command="') and printed.endswith(f'" {name} {encoded}\n')
        admin("remove_ssh_key", key_id=key["key_id"])
    assert yard.command("ssh-keys", name, encoded).stdout == ""
    assert admin("add_ssh_key", key=line)["description"] == "me@my laptop"


def test_what_is_no_public_key_is_refused_and_kept_nowhere(yard, folder):
    server, laptop = yard.start(log_level="trace"), Laptop(folder())
    admin, private = server.admin, laptop.private_key.read_text()
    visitor = Visitor(admin.url)
    visitor.sign_in(api_key=admin.key)
    refusals = [
        ({"key": private}, "private key"),
        ({"key": laptop.public_key + private}, "private key"),
        ({"key": "".join(private.splitlines()[1:-1])}, "private key"),
        ({"key": laptop.public_key, "description": private}, "private key"),
        ({"key": laptop.public_key[:50]}, "not a whole public key"),
        ({"key": laptop.public_key + Laptop(folder()).public_key}, "several keys"),
        ({"key": laptop.public_key, "userid": "default"}, "default"),
    ]
    for arguments, words in refusals:
        assert words in admin.error("add_ssh_key", **arguments)
    expiring = Api(admin.url, admin("create_api_key", expires="1d")["api_key"])
    assert "forbidden" in expiring.error("add_ssh_key", key=laptop.public_key)
    visitor.fill_in("_admin/account", "_admin/do/add_ssh_key", key=private)
    assert admin("get_ssh_keys") == []
    visitor.fill_in("_admin/account", "_admin/do/add_ssh_key", key=laptop.public_key)
    assert admin("get_ssh_keys")[0]["fingerprint"].replace("+", "") in visitor.send("_admin/account").text.replace(
        "+", ""
    )
    server.stop()
    kept = server.log + (yard.folder / "data/repoyard.db").read_text(errors="replace")
    assert not any(line in kept for line in private.splitlines()[1:-1])
