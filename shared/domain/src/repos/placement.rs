//! The one check of a destination, for create, fork, rename, move, restore and adopt.

use std::collections::HashMap;

use repoyard_base::ids::{RepoGroupId, RepoId};
use repoyard_base::names::{self, fold};
use repoyard_base::{Error, Result};
use repoyard_store::db::{ToParam, placeholders};
use repoyard_store::storage::scan::Found;

use super::groups::{self, RepoGroup};
use crate::access::Level;
use crate::access::globals::{Globals, Right};
use crate::{Actor, Conventions, Session};

/// What is being placed, with its id if it is being moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    Repo(Option<RepoId>),
    Group(Option<RepoGroupId>),
}

record! {
    struct Occupant {
        key: String = "name_key",
        id: i64 = "id",
        name: String = "name",
        has_parent: bool = "COALESCE(parent_id, 0)",
    }
}

/// Names in use, by folded name.
pub(super) struct Names {
    repos: HashMap<String, Occupant>,
    groups: HashMap<String, Occupant>,
}

pub(super) struct Destination {
    /// With the letter case of the groups that exist.
    pub name: String,
    /// The groups on the way that exist, outermost first.
    pub groups: Vec<RepoGroupId>,
    /// The groups that do not exist yet, outermost first.
    pub missing: Vec<String>,
}

impl Names {
    pub async fn all(session: &mut Session) -> Result<Self> {
        Self::load(session, "name_key IS NOT NULL", &[]).await
    }

    /// Only the names that bear on `name`.
    async fn around(session: &mut Session, name: &str) -> Result<Self> {
        let key = fold(name);
        let keys: Vec<_> =
            names::ancestors(&key).chain([key.as_str()]).flat_map(|key| [key.to_owned(), twin(key)]).collect();
        Self::load(session, &format!("name_key IN ({})", placeholders(1, keys.len())), &keys).await
    }

    async fn load(session: &mut Session, condition: &str, keys: &[String]) -> Result<Self> {
        let mut tables = [HashMap::new(), HashMap::new()];
        for (table, found) in ["repos", "repo_groups"].into_iter().zip(&mut tables) {
            let sql = format!("SELECT {} FROM {table} WHERE {condition}", Occupant::COLUMNS);
            let rows: Vec<Occupant> = session.all(&sql, keys.iter().map(ToParam::to_param).collect()).await?;
            found.extend(rows.into_iter().map(|row| (row.key.clone(), row)));
        }
        let [repos, groups] = tables;
        Ok(Self { repos, groups })
    }

    /// Notes a name that is about to be inserted.
    pub fn reserve(&mut self, subject: Subject, name: &str) {
        let table = if matches!(subject, Subject::Repo(_)) { &mut self.repos } else { &mut self.groups };
        table.insert(fold(name), Occupant { key: fold(name), id: 0, name: name.to_owned(), has_parent: false });
    }

    /// Forgets a repository that is about to be removed.
    pub fn release(&mut self, name: &str) {
        self.repos.remove(&fold(name));
    }

    pub fn has_repo(&self, name: &str) -> bool {
        self.repos.get(&fold(name)).is_some_and(|repo| repo.name == name)
    }

    fn other_repo(&self, key: &str, subject: Subject) -> Option<&Occupant> {
        self.repos.get(key).filter(|repo| subject != Subject::Repo(Some(RepoId(repo.id))))
    }

    /// Checks only what is new in `name`: not the groups that exist, nor what it keeps of the subject's `former` name.
    pub fn check_spelling(&self, name: &str, former: Option<&str>) -> Result<(), String> {
        let former = former.map(fold);
        let was_ours =
            |key: &str| former.iter().any(|former| former == key || names::ancestors(former).any(|path| path == key));
        let keeps_leaf = former.as_deref().map(names::leaf) == Some(names::leaf(&fold(name)));
        if keeps_leaf && !was_ours(&fold(name)) {
            names::check_place(name)?;
        }
        let is_old = |path: &str| match path == name {
            true => keeps_leaf,
            false => was_ours(&fold(path)) || self.groups.contains_key(&fold(path)),
        };
        names::check_new_parts(name, is_old)
    }

    /// Finds the groups on the way to a valid `name`.
    pub fn locate(&self, name: &str) -> Destination {
        let mut found = Destination { name: String::new(), groups: Vec::new(), missing: Vec::new() };
        let mut path = None;
        for part in names::parent(name).into_iter().flat_map(|parent| parent.split('/')) {
            let next = names::join(path.as_deref(), part);
            match self.groups.get(&fold(&next)) {
                Some(group) => {
                    found.groups.push(RepoGroupId(group.id));
                    path = Some(group.name.clone());
                }
                None => found.missing.push(path.insert(next).clone()),
            }
        }
        Destination { name: names::join(path.as_deref(), names::leaf(name)), ..found }
    }

    /// Checks that nothing else has or contains `name`.
    pub fn require_free(&self, name: &str, subject: Subject) -> Result<(), Clash> {
        let key = fold(name);
        let holder = |key: &str| self.repos.get(key).or_else(|| self.repos.get(key.strip_suffix(".git")?));
        if let Some(outer) = names::ancestors(&key).find_map(holder) {
            return Err(Clash::Inside(outer.name.clone()));
        }
        // `x` also answers at `x.git`, so the two cannot both be repositories.
        if let Some(repo) = self.other_repo(&key, subject).or_else(|| self.other_repo(&twin(&key), subject)) {
            return Err(Clash::Repo { id: RepoId(repo.id), name: repo.name.clone(), is_fork: repo.has_parent });
        }
        match self.groups.get(&key).filter(|group| subject != Subject::Group(Some(RepoGroupId(group.id)))) {
            Some(group) => Err(Clash::Group(group.name.clone())),
            None => Ok(()),
        }
    }
}

fn twin(key: &str) -> String {
    key.strip_suffix(".git").map_or_else(|| format!("{key}.git"), str::to_owned)
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Clash {
    #[error("it lies inside the repository `{0}`")]
    Inside(String),
    #[error("its name clashes with the repository `{name}`")]
    Repo { id: RepoId, name: String, is_fork: bool },
    #[error("its name clashes with the repository group `{0}`")]
    Group(String),
}

pub(super) struct Request<'a> {
    /// The argument that the name came in.
    pub argument: &'a str,
    pub name: &'a str,
    pub subject: Subject,
    /// The name that the subject has now.
    pub current: Option<&'a str>,
    /// The same, or for a repository in the trash the one that it had.
    pub former: Option<&'a str>,
    /// Whether missing groups are made in every dialect, as for a repository that comes back.
    pub remakes_groups: bool,
}

pub(super) struct Place {
    pub name: String,
    pub group: Option<RepoGroupId>,
    pub created_groups: Vec<RepoGroupId>,
}

/// Checks a destination against the rules, the actor's rights, the database and the disk.
///
/// Missing groups are created for the actor: whoever owns a group can give themselves all that is later put in it.
pub(super) async fn claim(session: &mut Session, actor: &Actor, request: Request<'_>) -> Result<Place> {
    let mut conventions = session.yard.conventions;
    conventions.create_missing_groups |= request.remakes_groups;
    let typed = names::tidy_path(request.name);
    if request.former != Some(&typed) {
        names::check_extent(&typed).map_err(|cause| Error::invalid(request.argument, cause))?;
    }
    session.begin().await?;
    let known = Names::around(session, &typed).await?;
    let impossible_group = names::parent(&typed).filter(|parent| parent.split('/').any(|part| part == ".."));
    known.check_spelling(&typed, request.former).map_err(|cause| match impossible_group {
        // Kallithea looks for the group before it looks at the name.
        Some(parent) if request.subject == Subject::Repo(None) && !conventions.create_missing_groups => {
            Error::GroupMissing(parent.to_owned())
        }
        _ => Error::invalid(request.argument, cause),
    })?;
    session.yard.storage.check().await?;

    let destination = known.locate(&typed);
    let stays_in_group =
        request.current.is_some_and(|current| names::parent(current) == names::parent(&destination.name));
    if !stays_in_group {
        require_way_to(session, actor, &destination, &typed, conventions).await?;
    }
    // Errors repeat what was typed, since the name that it clashes with may be hidden.
    match known.require_free(&destination.name, request.subject) {
        Ok(()) => {}
        Err(Clash::Inside(_)) => return Err(Error::invalid(request.argument, "it lies inside a repository")),
        Err(Clash::Group(_)) => return Err(Error::exists("repo group", &typed)),
        Err(Clash::Repo { id, is_fork, .. }) => {
            let says_fork =
                is_fork && request.argument == "fork_name" && super::by_id(session, actor, id).await.is_ok();
            return Err(Error::exists(if says_fork { "fork" } else { "repo" }, &typed));
        }
    }
    if request.current != Some(&destination.name) {
        require_room_on_disk(session, &destination, request.subject).await?;
    }

    let mut place =
        Place { name: destination.name, group: destination.groups.last().copied(), created_groups: Vec::new() };
    for name in &destination.missing {
        let id = groups::insert(session, name, place.group, actor.id).await?;
        place.created_groups.push(*place.group.insert(id));
    }
    Ok(place)
}

/// Checks that the actor may create something at the destination, telling as little as possible of hidden groups.
async fn require_way_to(
    session: &mut Session,
    actor: &Actor,
    destination: &Destination,
    typed: &str,
    conventions: Conventions,
) -> Result<()> {
    let typed_group = names::parent(typed).unwrap_or_default();
    let mut visible = None;
    for &id in destination.groups.iter().rev() {
        visible = Some(groups::by_id(session, actor, id).await?).filter(|group| group.level > Level::None);
        if visible.is_some() {
            break;
        }
    }
    let ends_hidden = visible.as_ref().map(|group| group.id) != destination.groups.last().copied();
    if (ends_hidden || !destination.missing.is_empty()) && !conventions.create_missing_groups {
        return Err(Error::GroupMissing(typed_group.to_owned()));
    }
    require_right_to_create(session, actor, visible.as_ref(), conventions).await?;
    // Had the hidden group been missing, the call would have made it, so no answer can pass for that case.
    if ends_hidden { Err(Error::NoRightInGroup(typed_group.to_owned())) } else { Ok(()) }
}

async fn require_right_to_create(
    session: &mut Session,
    actor: &Actor,
    group: Option<&RepoGroup>,
    conventions: Conventions,
) -> Result<()> {
    if actor.admin {
        return Ok(());
    }
    let globals = Globals::of(session, actor).await?;
    let Some(group) = group else { return globals.require(Right::CreateRepo) };
    let needs = if globals.allow(Right::CreateWithWrite) { Level::Write } else { Level::Admin };
    if group.level < needs {
        return Err(Error::NoRightInGroup(group.name.clone()));
    }
    if conventions.group_rights_suffice { Ok(()) } else { globals.require(Right::CreateRepo) }
}

async fn require_room_on_disk(session: &mut Session, destination: &Destination, subject: Subject) -> Result<()> {
    session.settle(&destination.name).await?;
    let occupied = |name: &str| Error::Conflict(format!("other data already lies at `{name}` in the repository root"));
    let is_folder = |found| matches!(found, Found::Nothing | Found::Folder);
    for group in &destination.missing {
        if !is_folder(session.inspect(group).await?) {
            return Err(occupied(group));
        }
    }
    let has_room = match subject {
        // A new group takes a folder as it is, and writes nothing over it.
        Subject::Group(None) => is_folder(session.inspect(&destination.name).await?),
        _ => session.yard.storage.is_vacant(&destination.name).await?,
    };
    if has_room { Ok(()) } else { Err(occupied(&destination.name)) }
}
