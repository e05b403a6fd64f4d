//! A cache with a memory budget.
//!
//! Nothing is ever invalidated: a key includes the version of what the value was made from, so an
//! outdated entry is never asked for again and ages out.

use std::hash::Hash;

use lru::LruCache;
use parking_lot::Mutex;

/// What an entry costs besides its value.
const ENTRY_BYTES: usize = 200;

pub struct Cache<K, V> {
    budget: usize,
    contents: Mutex<Contents<K, V>>,
}

struct Contents<K, V> {
    /// Each value with its size.
    entries: LruCache<K, (V, usize)>,
    used: usize,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn with_megabytes(megabytes: usize) -> Self {
        Self { budget: megabytes << 20, contents: Mutex::new(Contents { entries: LruCache::unbounded(), used: 0 }) }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.contents.lock().entries.get(key).map(|(value, _)| value.clone())
    }

    /// Stores `value`, which takes about `bytes`. The newest entry stays even if it alone exceeds the budget.
    pub fn insert(&self, key: K, value: V, bytes: usize) {
        let Contents { entries, used } = &mut *self.contents.lock();
        *used += bytes + ENTRY_BYTES;
        *used -= entries.put(key, (value, bytes + ENTRY_BYTES)).map_or(0, |(_, freed)| freed);
        while *used > self.budget && entries.len() > 1 {
            *used -= entries.pop_lru().map_or(0, |(_, (_, freed))| freed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_entry_makes_room() {
        let cache = Cache::with_megabytes(1);
        cache.insert("a", 1, 400_000);
        cache.insert("b", 2, 400_000);
        cache.insert("a", 3, 400_000);
        cache.insert("c", 4, 400_000);
        assert_eq!([cache.get(&"a"), cache.get(&"b"), cache.get(&"c")], [Some(3), None, Some(4)]);
    }
}
