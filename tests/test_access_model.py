"""Random changes of access, against a plain model of the rules in docs/api.md."""

import random
from dataclasses import dataclass, field

from support.api import request
from support.console import Visitor

LEVELS = NONE, READ, WRITE, ADMIN = range(4)
WORDS = ["none", "read", "write", "admin"]
USERS, TEAMS = ["ann", "bob", "cy"], ["red", "blue"]
FOLDERS = ["", "a/", "a/b/", "c/"]
STEPS = 200


@dataclass(eq=False)
class Thing:
    """A repository or a repository group."""

    id: int
    name: str
    owner: str
    grants: dict
    private: bool = False
    parent: "Thing | None" = None
    # The user whose grant came with owning the group, and goes with it.
    listed_owner: str | None = None


@dataclass
class Model:
    repos: list = field(default_factory=list)
    trash: list = field(default_factory=list)
    groups: dict = field(default_factory=dict)
    members: dict = field(default_factory=lambda: {team: set() for team in TEAMS})
    inactive_teams: set = field(default_factory=set)
    default_level: int = READ
    private_by_default: bool = False

    def level(self, user, thing):
        if user in ("admin", thing.owner):
            return ADMIN
        if user in thing.grants and user != "default":
            return thing.grants[user]
        teams = [team for team in TEAMS if user in self.members[team] and team not in self.inactive_teams]
        from_teams = [thing.grants[team] for team in teams if team in thing.grants]
        return max(from_teams, default=NONE if thing.private else thing.grants.get("default", NONE))

    def groups_above(self, name):
        return [group for path, group in sorted(self.groups.items()) if name.startswith(f"{path}/")]

    def may_create(self, user, name):
        return all(self.level(user, group) >= WRITE for group in self.groups_above(name)[-1:])


class Story:
    """Each step makes one call, and checks that it is allowed exactly if the model says so."""

    def __init__(self, admin, seed):
        self.admin, self.random, self.model = admin, random.Random(seed), Model()
        self.callers = {"admin": admin, **{name: admin.add_user(name) for name in USERS}}
        self.ids = {user["username"]: user["user_id"] for user in admin("get_users")}
        for team in TEAMS:
            admin("create_user_group", group_name=team)
        self.visitors = {name: Visitor(admin.url) for name in [*USERS, "default"]}
        for name in USERS:
            self.visitors[name].sign_in(api_key=self.callers[name].key)
        self.told, self.allowed, self.last_seen = [], set(), {}

    def pick(self, choices):
        return self.random.choice(list(choices))

    def someone(self, thing):
        """Often a user with a stake in `thing`, so that enough calls are allowed."""
        return self.pick([thing.owner, *self.callers])

    def new_name(self):
        return f"{self.pick(FOLDERS)}r{len(self.told):03}"

    def call(self, user, is_allowed, method, **args):
        self.told.append((user, method, args))
        reply = self.callers[user].reply(method, **args)
        assert (reply["error"] is None) == is_allowed, reply
        if is_allowed:
            self.allowed.add(method)
        return reply["result"]

    def make_groups(self, user, name):
        for group in self.admin("get_repo_groups"):
            if group["group_name"] not in self.model.groups:
                assert name.startswith(group["group_name"] + "/")
                grants = {"default": READ} | ({} if user == "admin" else {user: ADMIN})
                made = Thing(group["group_id"], group["group_name"], user, grants, listed_owner=user)
                self.model.groups[made.name] = made

    def add(self, user, method, parent, **args):
        name, model = self.new_name(), self.model
        private, copies = self.pick([None, True, False]), self.pick([True, False])
        owner = self.pick(USERS) if user == "admin" else None
        is_allowed = model.may_create(user, name) and (not parent or model.level(user, parent) >= READ)
        args |= {"fork_name" if parent else "repo_name": name, "private": private, "owner": owner}
        if made := self.call(user, is_allowed, method, copy_permissions=copies, wait=True, **args):
            self.make_groups(user, name)
            private = model.private_by_default if private is None else private
            grants = {"default": NONE if private else model.default_level}
            original = parent or next(reversed(model.groups_above(name)), None)
            if copies and original:
                grants = original.grants | ({"default": NONE} if original.private else {})
            model.repos.append(Thing(made["repo"]["repo_id"], name, owner or user, grants, private, parent))

    def create(self):
        self.add(self.pick(self.callers), "create_repo", None, repo_type="git")

    def fork(self):
        parent = self.pick(self.model.repos)
        self.add(self.someone(parent), "fork_repo", parent, repoid=parent.id)

    def grantee(self, scope):
        who, level = self.pick([*USERS, *TEAMS, "default"]), self.pick([None, None, *LEVELS])
        method = f"{'revoke' if level is None else 'grant'}_user{'_group' * (who in TEAMS)}_permission"
        args = {"usergroupid" if who in TEAMS else "userid": who}
        return who, level, method, args | ({} if level is None else {"perm": f"{scope}.{WORDS[level]}"})

    @staticmethod
    def set_grant(things, who, level):
        for thing in things:
            thing.grants.pop(who, None)
            thing.grants |= {} if level is None else {who: level}
            thing.listed_owner = None if thing.listed_owner == who else thing.listed_owner

    def grant(self):
        repo = self.pick(self.model.repos)
        who, level, method, args = self.grantee("repository")
        self.call("admin", True, method, repoid=repo.id, **args)
        self.set_grant([repo], who, level)

    def grant_in_group(self):
        model, group = self.model, self.pick(self.model.groups.values())
        user, children = self.someone(group), self.pick(["none", "repos", "groups", "all", "all"])
        who, level, method, args = self.grantee("group")
        method += "_from_repo_group" if level is None else "_to_repo_group"
        is_allowed = model.level(user, group) == ADMIN
        if self.call(user, is_allowed, method, repogroupid=group.id, apply_to_children=children, **args):
            below = [*model.groups.values()] * (children in ("groups", "all"))
            below += (model.repos + model.trash) * (children in ("repos", "all"))
            below = [thing for thing in below if thing.name.startswith(f"{group.name}/")]
            self.set_grant([group, *(one for one in below if not (one.private and who == "default"))], who, level)

    def change_team(self):
        team, user = self.pick(TEAMS), self.pick(USERS)
        method = "remove_user_from_user_group" if user in self.model.members[team] else "add_user_to_user_group"
        self.call("admin", True, method, usergroupid=team, userid=user)
        self.model.members[team] ^= {user}
        if self.random.random() < 0.2:
            self.call("admin", True, "update_user_group", usergroupid=team, active=team in self.model.inactive_teams)
            self.model.inactive_teams ^= {team}

    def change_defaults(self):
        self.model.default_level, self.model.private_by_default = self.pick(LEVELS[:3]), self.pick([True, False])
        perm = f"repository.{WORDS[self.model.default_level]}"
        self.call("admin", True, "set_default_permissions", repo_perm=perm, private=self.model.private_by_default)

    def toggle_private(self):
        repo = self.pick(self.model.repos)
        user = self.someone(repo)
        is_allowed = self.model.level(user, repo) == ADMIN
        if self.call(user, is_allowed, "update_repo", repoid=repo.id, private=not repo.private):
            repo.private = not repo.private
            repo.grants["default"] = NONE if repo.private else self.model.default_level

    def give_away(self):
        repo = self.pick(self.model.repos)
        repo.owner = self.pick(USERS)
        self.call("admin", True, "update_repo", repoid=repo.id, owner=repo.owner)

    def move(self):
        repo, name = self.pick(self.model.repos), self.new_name()
        user, stays = self.someone(repo), name.rpartition("/")[0] == repo.name.rpartition("/")[0]
        is_allowed = self.model.level(user, repo) == ADMIN and (stays or self.model.may_create(user, name))
        if self.call(user, is_allowed, "update_repo", repoid=repo.id, name=name, group=None if "/" in name else "/"):
            repo.name = name
            self.make_groups(user, name)

    def move_group(self):
        old, new = self.pick(self.model.groups), f"moved{len(self.told)}"
        self.call("admin", True, "update_repo_group", repogroupid=old, group_name=new, parent="/")
        for thing in [*self.model.groups.values(), *self.model.repos, *self.model.trash]:
            if f"{thing.name}/".startswith(f"{old}/"):
                thing.name = new + thing.name.removeprefix(old)
        self.model.groups = {group.name: group for group in self.model.groups.values()}

    def delete(self):
        model, repo = self.model, self.pick(self.model.repos)
        user, forks, doomed = self.someone(repo), self.pick(["detach", "delete"]), [repo]
        for one in doomed:
            doomed += [fork for fork in model.repos if fork.parent is one and forks == "delete"]
        is_allowed = all(model.level(user, one) == ADMIN for one in doomed)
        if self.call(user, is_allowed, "delete_repo", repoid=repo.id, forks=forks, wait=True):
            model.repos = [one for one in model.repos if one not in doomed]
            model.trash += doomed
            for fork in model.repos + model.trash:
                fork.parent = None if fork.parent is repo and forks == "detach" else fork.parent

    def restore(self):
        repo, name = self.pick(self.model.trash), self.new_name()
        user = self.someone(repo)
        is_allowed = self.model.level(user, repo) == ADMIN and self.model.may_create(user, name)
        if self.call(user, is_allowed, "restore_repo", repoid=repo.id, name=name):
            repo.name = name
            self.make_groups(user, name)
            self.model.trash.remove(repo)
            self.model.repos.append(repo)

    def transfer(self):
        group, owner = self.pick(self.model.groups.values()), self.pick(USERS)
        user = self.someone(group)
        self.told.append((user, "transfer", group.name, owner))
        url, body = f"{self.admin.url}/v4/groups/{group.id}/transfer", f'{{"owner_id": {self.ids[owner]}}}'
        status = request(url, "PUT", body, {"X-Auth-Token": self.callers[user].key}).status
        assert (status == 200) == (user in ["admin", *(one.owner for one in self.model.groups_above(f"{group.name}/"))])
        if status == 200:
            self.allowed.add("transfer")
            group.grants.pop(group.listed_owner, None)
            group.owner, group.listed_owner = owner, None if owner in group.grants else owner
            group.grants.setdefault(owner, ADMIN)

    def step(self):
        model, steps = self.model, [self.change_team, self.change_defaults]
        steps += [self.create] * (4 if len(model.repos) < 5 else 0)
        if model.repos:
            steps += [self.grant] * 3 + [self.toggle_private, self.give_away, self.move, self.delete, self.delete]
            steps += [self.fork] * (3 if len(model.repos) < 7 else 0)
        steps += [*[self.grant_in_group] * 5, self.transfer, self.move_group] if model.groups else []
        steps += [self.restore] if model.trash else []
        self.pick(steps)()

    def check(self):
        model = self.model
        for user, visitor in self.visitors.items():
            readable = [repo for repo in model.repos if model.level(user, repo) >= READ]
            listing, api = visitor.send("?q=r").text, self.callers.get(user)
            if api:
                levels = {repo.name: f"repository.{WORDS[model.level(user, repo)]}" for repo in readable}
                assert api("get_user")["permissions"]["repositories"] == levels, user
                parents = {repo.name: repo.parent.name if repo.parent in readable else None for repo in readable}
                assert {repo["repo_name"]: repo["fork_of"] for repo in api("get_repos")} == parents, user
                restorable = {repo.id for repo in model.trash if model.level(user, repo) == ADMIN}
                assert {repo["repo_id"] for repo in api("get_deleted_repos")} == restorable, user
            for repo in model.repos + model.trash:
                assert (f'href="/{repo.name}"' in listing) == (repo in readable), (user, repo)
                # The other routes are slow to ask, so they are asked about what should have changed and a sample.
                state = (repo.name, repo in readable)
                if self.last_seen.get((user, repo)) != state or self.random.random() < 0.05:
                    self.last_seen[user, repo] = state
                    assert self.gets_in(user, repo) == [repo in readable] * 3, (user, repo)

    def gets_in(self, user, repo):
        """By clone, by a view and by the console."""
        headers = {"Authorization": f"Bearer {self.callers[user].key}"} if user in USERS else {}
        paths = [f"{repo.name}/info/refs?service=git-upload-pack", f"_{repo.id}/feed/atom"]
        responses = [request(f"{self.admin.url}/{path}", headers=headers) for path in paths]
        return [response.status == 200 for response in [*responses, self.visitors[user].send(repo.name)]]


def test_everyone_reads_exactly_what_the_rules_say(api, either_yard):
    story = Story(api, seed=2 if "database_url" in either_yard.settings else 1)
    try:
        for _ in range(STEPS):
            story.step()
            story.check()
    finally:
        print(*story.told, sep="\n")
    assert {"fork_repo", "update_repo", "delete_repo", "restore_repo", "transfer"} <= story.allowed
