//! Reading a Mercurial repository.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use futures::{StreamExt, stream};
use repoyard_base::clock::Time;
use repoyard_base::text::{decode_path, decode_stored, shorten};
use repoyard_base::{Error, Result, blocking};

use super::revlog::{self, Revlog};
use super::{Hg, fields, layout, quoted, unspell};
use crate::Stats;
use crate::*;

pub(super) const CHANGESET: &str =
    "{node} {rev} {p1.node} {p2.node} {branch|urlescape} {word(0, date|hgdate)} {author|urlescape} {desc|urlescape}";
const FILES: &str =
    "{file_adds % ' A{file|urlescape}'}{file_mods % ' M{file|urlescape}'}{file_dels % ' R{file|urlescape}'}";

impl Hg {
    /// Reads the changelog directly, if it can be.
    pub(super) async fn directly<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Path, Revlog) -> Option<T> + Send + 'static,
    ) -> Result<Option<T>> {
        let path = self.path.clone();
        blocking(move || {
            Ok(layout::plain_store(&path).and_then(|store| read(&store, Revlog::open(&store.join("00changelog.i"))?)))
        })
        .await
    }

    async fn is_plainly_empty(&self) -> Result<bool> {
        let is_absent = |store: &Path| store.join("00changelog.i").try_exists().is_ok_and(|exists| !exists);
        self.files("read the repository", move |path| {
            Ok(layout::plain_store(path).is_some_and(|store| is_absent(&store)))
        })
        .await
    }

    /// Each path, with its file's hash where that is at hand.
    async fn paths(&self, id: &ChangesetId) -> Result<Vec<(Vec<u8>, Option<[u8; 20]>)>> {
        let node = hex::decode(id.as_str()).unwrap_or_default();
        let read = move |store: &Path, changelog: Revlog| {
            let manifests = Revlog::open(&store.join("00manifest.i"))?;
            let manifest = manifests.text(manifests.find(&changelog.changeset(changelog.find(&node)?)?.1)?)?;
            // A line ending in `t` points at a nested manifest, which only Mercurial follows.
            let path = |line: &[u8]| {
                let end = line.iter().position(|&byte| byte == 0).filter(|_| !line.ends_with(b"t"))?;
                let mut node = [0; 20];
                hex::decode_to_slice(line.get(end + 1..end + 41)?, &mut node).ok()?;
                Some((line[..end].to_vec(), Some(node)))
            };
            manifest.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).map(path).collect()
        };
        if let Some(paths) = self.directly(read).await? {
            return Ok(paths);
        }
        let list = self.command("manifest").option("--rev", id.as_str()).option("--template", "{path|urlescape}\\n");
        Ok(fields(&list.output().await?).into_iter().flatten().map(|path| (path, None)).collect())
    }
}

fn parse<T: std::str::FromStr>(field: &[u8]) -> Option<T> {
    std::str::from_utf8(field).ok()?.parse().ok()
}

pub(super) fn parse_id(field: &[u8]) -> Option<ChangesetId> {
    ChangesetId::parse(std::str::from_utf8(field).ok()?)
}

pub(super) fn parse_changeset(line: &[Vec<u8>], with_files: bool) -> Option<Changeset> {
    let [id, revision, first_parent, second_parent, branch, seconds, author, message, files @ ..] = line else {
        return None;
    };
    let with = |mark: u8| files.iter().filter_map(|file| file.strip_prefix(&[mark])).map(decode_path).collect();
    Some(Changeset {
        id: parse_id(id)?,
        revision: parse(revision)?,
        author: decode_stored(author),
        date: Time::from_seconds(parse(seconds)?),
        message: decode_stored(message),
        parents: [first_parent, second_parent]
            .into_iter()
            .filter(|id| id.iter().any(|&digit| digit != b'0'))
            .filter_map(|id| parse_id(id))
            .collect(),
        branch: (branch != b"default").then(|| decode_stored(branch)),
        files: with_files
            .then(|| Box::new(ChangedFiles { added: with(b'A'), changed: with(b'M'), removed: with(b'R') })),
    })
}

fn revset(query: &LogQuery) -> String {
    let end = |id: &Option<ChangesetId>| id.as_ref().map(|id| format!("id('{id}')")).unwrap_or_default();
    let mut parts = vec!["all()".to_owned()];
    parts.extend(query.start.is_some().then(|| format!("{}:", end(&query.start))));
    parts.extend(query.end.is_some().then(|| format!(":{}", end(&query.end))));
    for (comparison, time) in [('>', query.since), ('<', query.until)] {
        parts.extend(time.map(|time| format!("date('{comparison}{} 0')", (time.0 / 1000).clamp(0, i32::MAX.into()))));
    }
    parts.extend(query.branch.as_ref().map(|name| format!("branch({})", quoted(format!("literal:{name}").as_bytes()))));
    let all = format!("({})", parts.join(") and ("));
    match query.limit {
        Some(Limit::Oldest(count)) => format!("first({all}, {count})"),
        Some(Limit::Newest(count)) => format!("reverse(limit(reverse({all}), {count}, {}))", query.skip),
        None => all,
    }
}

#[async_trait]
impl History for Hg {
    async fn stamp(&self) -> Result<String> {
        self.files("read the repository", layout::stamp).await
    }

    async fn tip(&self) -> Result<Option<Changeset>> {
        Ok(self.log(LogQuery::latest(1)).await?.pop())
    }

    async fn refs(&self) -> Result<Arc<Refs>> {
        let key = (self.path.clone(), self.stamp().await?);
        if let Some(refs) = self.tools.0.refs.get(&key) {
            return Ok(refs);
        }
        let mut refs = Refs::default();
        let lines = fields(&self.command("repoyard-names").output().await?);
        for line in &lines {
            let [kind, id, name] = &line[..] else { continue };
            let map = match &kind[..] {
                b"branches" => &mut refs.branches,
                b"closed" => &mut refs.closed_branches,
                b"tags" => &mut refs.tags,
                _ => &mut refs.bookmarks,
            };
            map.extend(parse_id(id).map(|id| (decode_stored(name), id)));
        }
        refs.default_branch = refs.branches.contains_key("default").then(|| "default".to_owned());
        let refs = Arc::new(refs);
        self.tools.0.refs.insert(key, refs.clone(), 600 + 150 * lines.len());
        Ok(refs)
    }

    async fn lookup(&self, key: &Lookup) -> Result<Option<ChangesetId>> {
        let revset = match key {
            Lookup::Number(number) => format!("all() and rev({number})"),
            Lookup::Hash(hash) => format!("all() and id('{hash}')"),
        };
        if let Lookup::Hash(hash) = key
            && let Some((id, node)) = ChangesetId::parse(hash).zip(hex::decode(hash).ok())
            && let Some(is_there) = self.directly(move |_, changelog| Some(changelog.find(&node).is_some())).await?
        {
            return Ok(is_there.then_some(id));
        }
        Ok(self.query(&revset, "{node}\\n").await?.concat().first().and_then(|id| parse_id(id)))
    }

    async fn log(&self, query: LogQuery) -> Result<Vec<Changeset>> {
        if let LogQuery {
            limit: Some(Limit::Newest(count)),
            start: None,
            end: None,
            since: None,
            until: None,
            branch: None,
            with_files: false,
            skip,
        } = query
        {
            let latest = move |_: &Path, log: Revlog| {
                let end = log.len.saturating_sub(skip);
                (end.saturating_sub(count)..end).map(|revision| Some(log.changeset(revision)?.0)).collect()
            };
            match self.directly(latest).await? {
                Some(changesets) => return Ok(changesets),
                None if self.is_plainly_empty().await? => return Ok(Vec::new()),
                None => {}
            }
        }
        let template = format!("{CHANGESET}{}\\n", if query.with_files { FILES } else { "" });
        let lines = self.query(&revset(&query), &template).await?;
        let changesets = lines.iter().map(|line| parse_changeset(line, query.with_files)).collect::<Option<_>>();
        changesets.ok_or_else(|| Error::Vcs("the output of `hg log` cannot be read".to_owned()))
    }

    async fn tree(&self, id: &ChangesetId) -> Result<Arc<Tree>> {
        if let Some(tree) = self.tools.0.trees.get(id) {
            return Ok(tree);
        }
        let paths = self.paths(id).await?;
        let build = move || {
            let mut tree = Tree::default();
            let mut previous = &[][..];
            for (path, node) in &paths {
                for end in (0..path.len()).filter(|&end| path[end] == b'/' && !previous.starts_with(&path[..=end])) {
                    tree.push(&path[..end], true, None)?;
                }
                tree.push(path, false, *node)?;
                previous = path;
            }
            Ok((tree.finish(), Arc::new(tree)))
        };
        let (bytes, tree) = blocking(build).await?;
        self.tools.0.trees.insert(id.clone(), tree.clone(), bytes);
        Ok(tree)
    }

    async fn file(&self, id: &ChangesetId, path: &[u8]) -> Result<ByteStream> {
        let node = self.tree(id).await?.find(path).and_then(|node| node.file_node);
        let name = path.to_vec();
        if let Some(content) = self.directly(move |store, _| revlog::small_file(store, &name, &node?)).await? {
            return Ok(stream::iter([Ok(content.into())]).boxed());
        }
        self.command("cat")
            .option("--rev", id.as_str())
            .operand(OsStr::from_bytes(&[b"path:", path].concat()))
            .stream()
            .await
    }

    async fn diff(&self, id: &ChangesetId, style: DiffStyle) -> Result<ByteStream> {
        match style {
            DiffStyle::Plain => self.command("repoyard-diff").revision(id).stream().await,
            DiffStyle::Patch => self.command("export").flag("--git").option("--rev", id.as_str()).stream().await,
        }
    }

    async fn archive(&self, id: &ChangesetId, format: ArchiveFormat, top_folder: &str) -> Result<ByteStream> {
        let store = self.large_store().await?;
        let has_large_files = store.is_used().await?;
        let kind = match format {
            _ if has_large_files => "tar",
            ArchiveFormat::Zip => "zip",
            ArchiveFormat::TarGz => "tgz",
            ArchiveFormat::TarBz2 => "tbz2",
        };
        let archive = self.command("archive").flag("--served").env("X_CONVERTS_LINE_ENDS", "1").option("--type", kind);
        let archive = archive.option("--rev", id.as_str()).option("--prefix", top_folder.replace('%', "%%"));
        let archive = archive.operand("-").stream().await?;
        Ok(if has_large_files { crate::large::fill_archive(archive, Vcs::Hg, store, format) } else { archive })
    }

    async fn stats(&self, files_of: &ChangesetId) -> Result<Stats> {
        let mut stats = Stats { revision: Some(files_of.to_string()), ..Stats::default() };
        for line in self.query("all()", "{word(0, date|hgdate)} {author|urlescape}\\n").await? {
            if let [seconds, author] = &line[..] {
                stats.count_commit(decode_stored(author), Time::from_seconds(parse(seconds).unwrap_or_default()));
            }
        }
        for line in self.query(files_of.as_str(), "{files('glob:**') % '{size} {path|urlescape}\\n'}").await? {
            if let [size, path] = &line[..] {
                stats.count_file(&decode_path(path), parse(size).unwrap_or_default());
            }
        }
        Ok(stats)
    }

    async fn description(&self) -> Option<String> {
        let text = unspell(&self.settings().await.ok()?.description);
        (!text.is_empty()).then(|| shorten(&text, 1000))
    }

    async fn hooks(&self) -> Result<Vec<String>> {
        Ok(self.settings().await?.hooks.iter().map(|name| unspell(name)).collect())
    }

    async fn default_branch(&self) -> Result<Option<String>> {
        Ok(Some("default".to_owned()))
    }

    async fn check(&self) -> Result<()> {
        let look = |path: &Path| {
            Ok((layout::requirements(path)?, layout::is_ordinary(path) && !layout::may_have_settings(path)?))
        };
        let (requirements, is_plain) = self.files("read the repository", look).await?;
        if requirements.iter().any(|one| one == "lfs") {
            return Err(Error::Vcs("it needs Mercurial's extension `lfs`, which is not supported".to_owned()));
        }
        if !is_plain {
            self.command("repoyard-settings").output().await?;
        }
        self.tip().await.map(drop)
    }
}
