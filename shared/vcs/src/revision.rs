//! How callers name a changeset.

use repoyard_base::text::shorten;
use repoyard_base::{Error, Result};

use super::{Backend, ChangesetId, Lookup, Refs};

const KINDS: [&str; 4] = ["rev", "branch", "tag", "book"];
const SHORTEST_HASH: usize = 4;

/// A hash or its start, a number, a branch, a tag, a bookmark or `tip`; or `kind:name`, as in `landing_rev`.
pub struct Revision<'a> {
    kind: &'a str,
    name: &'a str,
}

impl<'a> Revision<'a> {
    pub fn parse(text: &'a str) -> Self {
        let (kind, name) =
            text.trim().split_once(':').filter(|(kind, _)| KINDS.contains(kind)).unwrap_or(("rev", text.trim()));
        Self { kind, name }
    }

    pub fn parts(&self) -> (&'a str, &'a str) {
        (self.kind, self.name)
    }

    /// The stored form of a `landing_rev`.
    pub fn normal_landing(text: &str) -> Result<String> {
        let Revision { kind, name } = Revision::parse(if text.trim().is_empty() { "tip" } else { text });
        if name.is_empty() || name.len() > 255 || name.contains(|c: char| c == ':' || c.is_control()) {
            let cause = format!(
                "`{}` is neither a revision nor one of {} with a colon and a name",
                shorten(text, 60),
                KINDS.join(", ")
            );
            return Err(Error::invalid("landing_rev", cause));
        }
        Ok(format!("{kind}:{name}"))
    }

    pub async fn find(&self, backend: &dyn Backend) -> Result<Option<ChangesetId>> {
        let is_free = self.kind == "rev";
        if is_free && self.name == "tip" {
            return Ok(backend.tip().await?.map(|tip| tip.id));
        }
        if let Some(id) = ChangesetId::parse(self.name).filter(|_| is_free) {
            return backend.lookup(&Lookup::Hash(id.to_string())).await;
        }
        let named = self.among(&*backend.refs().await?);
        if named.is_some() || !is_free {
            return Ok(named);
        }
        let number = self.name.parse().ok().filter(|number: &u32| number.to_string() == self.name);
        if let Some(number) = number
            && let Some(id) = backend.lookup(&Lookup::Number(number)).await?
        {
            return Ok(Some(id));
        }
        if (SHORTEST_HASH..40).contains(&self.name.len()) && self.name.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return backend.lookup(&Lookup::Hash(self.name.to_ascii_lowercase())).await;
        }
        Ok(None)
    }

    pub async fn get(&self, backend: &dyn Backend) -> Result<ChangesetId> {
        self.find(backend).await?.ok_or_else(|| Error::not_found("revision", shorten(self.name, 100)))
    }

    fn among(&self, refs: &Refs) -> Option<ChangesetId> {
        let name = refs.default_branch.as_deref().filter(|_| self.name == "HEAD").unwrap_or(self.name);
        let maps = [
            ("book", &refs.bookmarks),
            ("branch", &refs.branches),
            ("tag", &refs.tags),
            ("branch", &refs.closed_branches),
        ];
        maps.into_iter()
            .filter(|(kind, _)| ["rev", kind].contains(&self.kind))
            .find_map(|(_, map)| map.get(name).cloned())
    }
}
