//! Long lists, a page at a time.

use repoyard_domain::Listing;

use crate::http::url::Query;

const LAST_PAGE: usize = 1_000_000;

pub struct Paging {
    number: usize,
    size: usize,
    has_more: bool,
    /// The rest of the query.
    others: String,
}

impl Paging {
    pub fn of(query: &Query, size: usize) -> Self {
        let others = Query(query.0.iter().filter(|(name, _)| name != b"page").cloned().collect());
        Self {
            number: query.number("page").unwrap_or(1).clamp(1, LAST_PAGE),
            size,
            has_more: false,
            others: others.encoded(),
        }
    }

    pub fn skip(&self) -> usize {
        (self.number - 1) * self.size
    }

    /// One row more than a page, which tells whether there is another.
    pub fn count(&self) -> usize {
        self.size + 1
    }

    pub fn listing(&self, name: Option<String>) -> Listing {
        Listing { name, limit: Some(self.count() as u32), offset: self.skip() as u32 }
    }

    /// Takes the rows that were loaded by [`Self::skip`] and [`Self::count`].
    pub fn trim<T>(&mut self, mut rows: Vec<T>) -> Vec<T> {
        self.has_more = rows.len() > self.size;
        rows.truncate(self.size);
        rows
    }

    /// Takes all rows.
    pub fn take<T>(&mut self, rows: impl IntoIterator<Item = T>) -> Vec<T> {
        self.trim(rows.into_iter().skip(self.skip()).take(self.count()).collect())
    }

    pub fn previous(&self) -> Option<String> {
        (self.number > 1).then(|| self.link(self.number - 1))
    }

    pub fn next(&self) -> Option<String> {
        self.has_more.then(|| self.link(self.number + 1))
    }

    fn link(&self, number: usize) -> String {
        format!("?{}{}page={number}", self.others, if self.others.is_empty() { "" } else { "&" })
    }
}
