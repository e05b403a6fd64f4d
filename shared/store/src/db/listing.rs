//! Optional paging and a name filter for long lists.

use repoyard_base::names::{MAX_NAME_BYTES, fold};
use repoyard_base::{Error, Result};

#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// Part of the name, in any letter case.
    pub name: Option<String>,
    pub limit: Option<u32>,
    pub offset: u32,
}

impl Listing {
    /// A condition on a folded `column`, with [`Self::pattern`] bound at `position`.
    pub fn filter(&self, column: &str, position: usize) -> String {
        format!("{column} LIKE ${position} ESCAPE '!'")
    }

    pub fn pattern(&self) -> Result<String> {
        let part = self.name.as_deref().unwrap_or_default().trim();
        if part.chars().count() > MAX_NAME_BYTES {
            return Err(Error::invalid("name", format!("a search has at most {MAX_NAME_BYTES} characters")));
        }
        Ok(format!("%{}%", fold(part).replace('!', "!!").replace('%', "!%").replace('_', "!_")))
    }

    pub fn page(&self) -> String {
        format!("LIMIT {} OFFSET {}", self.limit.unwrap_or(u32::MAX), self.offset)
    }
}
