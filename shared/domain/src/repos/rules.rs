//! Branch rules, and the one check of a push against them.

use repoyard_base::ids::RepoId;
use repoyard_base::text::shorten;
use repoyard_base::{Error, Result};
use repoyard_vcs::{RefChange, Step};

use crate::Session;
use crate::access::Level;

const MOST_RULES: usize = 100;
const LONGEST_PATTERN: usize = 255;

record! {
    pub struct Rule {
        /// A name in which `*` stands for any text.
        pub pattern: String = "pattern",
        pub allows_force: bool = "allows_force",
        pub allows_delete: bool = "allows_delete",
        pub admins_only: bool = "admins_only",
        pub covers_tags: bool = "covers_tags",
    }
}

pub async fn list(session: &mut Session, repo: RepoId) -> Result<Vec<Rule>> {
    session
        .all(&format!("SELECT {} FROM branch_rules WHERE repo_id = $1 ORDER BY pattern", Rule::COLUMNS), params![repo])
        .await
}

/// A pattern as it is stored.
pub fn tidy(typed: &str) -> Result<String> {
    let pattern = typed.trim().trim_start_matches("refs/heads/");
    let refuse = |cause| Err(Error::invalid("pattern", cause));
    match pattern {
        "" => refuse("it is empty"),
        _ if pattern.starts_with("refs/tags/") => refuse("leave out `refs/tags/`, and give `tags` as true"),
        _ if pattern.len() > LONGEST_PATTERN || pattern.contains(char::is_control) => {
            refuse("it is too long or holds a control character")
        }
        // Such a rule would protect nothing, and nobody would notice.
        _ if pattern.contains(['?', '[', '^', '\\']) => refuse("its only wildcard is `*`, which stands for any text"),
        _ => Ok(pattern.to_owned()),
    }
}

/// Replaces any rule with the same pattern.
pub async fn set(session: &mut Session, repo: RepoId, rule: &Rule) -> Result<()> {
    remove(session, repo, &rule.pattern).await?;
    if list(session, repo).await?.len() >= MOST_RULES {
        return Err(Error::Limit(format!("a repository can have {MOST_RULES} branch rules")));
    }
    let row = params![repo, rule.pattern, rule.allows_force, rule.allows_delete, rule.admins_only, rule.covers_tags];
    session.insert_many(&format!("branch_rules (repo_id, {})", Rule::COLUMNS), vec![row]).await
}

/// Returns whether there was one.
pub async fn remove(session: &mut Session, repo: RepoId, pattern: &str) -> Result<bool> {
    Ok(session.change("DELETE FROM branch_rules WHERE repo_id = $1 AND pattern = $2", params![repo, pattern]).await?
        > 0)
}

/// Why someone with this level may not make these changes, if any rule says so.
pub fn objection(rules: &[Rule], level: Level, changes: &[RefChange]) -> Option<String> {
    changes.iter().find_map(|change| rules.iter().find_map(|rule| rule.objection(level, change)))
}

impl Rule {
    fn objection(&self, level: Level, change: &RefChange) -> Option<String> {
        if (change.is_tag && !self.covers_tags) || !matches(&self.pattern, &change.name) {
            return None;
        }
        let what = match change.step {
            _ if self.admins_only && level < Level::Admin => "lets only the repository's admins push to",
            Step::Force if !self.allows_force && change.is_tag => "forbids moving",
            Step::Force if !self.allows_force => "forbids forcing",
            Step::Delete if !self.allows_delete => "forbids deleting",
            _ => return None,
        };
        Some(format!(
            "the branch rule `{}` {what} `{}`",
            self.pattern,
            shorten(&change.name, 200).replace(char::is_control, " ")
        ))
    }
}

fn matches(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inside = name.strip_prefix(start).and_then(|name| name.strip_suffix(end));
    inside.and_then(|inside| middle.split('*').try_fold(inside, |left, part| Some(left.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, name) in
            [("main", "main"), ("*", "a/b"), ("release/*", "release/1/x"), ("v*.*.0", "v1.2.0"), ("a**b", "ab")]
        {
            assert!(super::matches(pattern, name), "{pattern}");
        }
        for (pattern, name) in [("main", "Main"), ("main", "main2"), ("a*a", "a"), ("v*.*.0", "v1.0")] {
            assert!(!super::matches(pattern, name), "{pattern}");
        }
    }
}
