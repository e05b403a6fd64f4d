//! Decides which refs a pull moves.

use std::collections::{BTreeSet, HashSet};

use repoyard_base::names::ancestors;
use repoyard_vcs::{RefMap, RefUpdate};

use super::record::Tracked;

/// How far a pull may go.
#[derive(Clone, Copy)]
pub(super) enum Authority<'a> {
    /// It may replace and delete the refs that still have the value that an earlier pull gave them.
    Over(&'a Tracked),
    /// Nothing is known of where the refs came from.
    AdvanceOnly,
}

#[derive(Default)]
pub(super) struct Plan {
    pub updates: Vec<RefUpdate>,
    pub left_alone: Vec<String>,
    /// What is tracked once the updates are made.
    pub tracked: Tracked,
}

/// The three states of the refs that a pull has to reconcile.
#[derive(Clone, Copy)]
pub(super) struct Sides<'a> {
    pub local: &'a RefMap,
    pub upstream: &'a RefMap,
    /// What the local ones were before any push changed them, as far as that is known.
    pub baseline: &'a RefMap,
}

impl Sides<'_> {
    /// The pairs of ids of which the plan needs to know whether the second descends from the first.
    pub fn questions(&self) -> Vec<(String, String)> {
        let mut pairs = Vec::new();
        for (name, old) in self.local {
            let Some(new) = self.upstream.get(name).filter(|new| *new != old) else { continue };
            pairs.push((old.clone(), new.clone()));
            if let Some(base) = self.baseline.get(name).filter(|base| *base != old && *base != new) {
                pairs.extend([(old.clone(), base.clone()), (base.clone(), new.clone())]);
            }
        }
        pairs
    }

    /// Whether following the upstream would bring back what a push here took off the ref.
    fn undoes_a_push(&self, name: &str, advances: &HashSet<(String, String)>) -> bool {
        let descends = |old: &String, new: &String| advances.contains(&(old.clone(), new.clone()));
        match (self.baseline.get(name), self.local.get(name), self.upstream.get(name)) {
            (Some(base), None, Some(new)) => base == new,
            (Some(base), Some(old), Some(new)) => descends(old, base) && (base == new || descends(base, new)),
            _ => false,
        }
    }
}

impl Plan {
    /// `advances` holds those of [`Sides::questions`] that are so.
    /// `nests` says that refs are like files, so that `a` rules out `a/b`.
    pub fn make(sides: Sides, authority: Authority, advances: &HashSet<(String, String)>, nests: bool) -> Self {
        let Sides { local, upstream, .. } = sides;
        let pulled_values = |name: &str| match authority {
            Authority::Over(tracked) => tracked.get(name),
            Authority::AdvanceOnly => None,
        };
        let is_untouched = |name: &str, id: &String| pulled_values(name).is_some_and(|values| values.contains(id));
        let mut plan = Self::default();
        let mut staying = BTreeSet::new();
        for (name, old) in local {
            if !upstream.contains_key(name) && is_untouched(name, old) {
                plan.updates.push(RefUpdate { name: name.clone(), old: Some(old.clone()), new: None, keep: true });
            } else {
                staying.insert(name.as_str());
            }
        }
        for (name, new) in upstream {
            let old = local.get(name);
            // Moving a tag replaces it, even if it moves forward.
            let is_advance = old
                .is_some_and(|old| !name.starts_with("refs/tags/") && advances.contains(&(old.clone(), new.clone())));
            let may_advance = matches!(authority, Authority::AdvanceOnly) || pulled_values(name).is_some();
            let may_move = match old {
                _ if old != Some(new) && sides.undoes_a_push(name, advances) => false,
                Some(old) => old == new || is_untouched(name, old) || (is_advance && may_advance),
                None => !(nests && is_blocked(name, &staying)),
            };
            if !may_move {
                plan.left_alone.push(name.clone());
                plan.tracked.extend(pulled_values(name).map(|values| (name.clone(), values.clone())));
                continue;
            }
            if old != Some(new) {
                plan.updates.push(RefUpdate {
                    name: name.clone(),
                    old: old.cloned(),
                    new: Some(new.clone()),
                    keep: old.is_some() && !is_advance,
                });
            }
            plan.tracked.insert(name.clone(), vec![new.clone()]);
        }
        plan
    }
}

fn is_blocked(name: &str, existing: &BTreeSet<&str>) -> bool {
    let folder = format!("{name}/");
    ancestors(name).any(|outer| existing.contains(outer))
        || existing.range(folder.as_str()..).next().is_some_and(|inner| inner.starts_with(&folder))
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn random_refs(random: &mut StdRng) -> RefMap {
        let mut refs = RefMap::new();
        for name in ["a", "a/b", "a/b/c", "d", "refs/tags/v"] {
            if random.random_bool(0.5) && !is_blocked(name, &refs.keys().map(String::as_str).collect()) {
                refs.insert(name.to_owned(), random.random_range(1..5).to_string());
            }
        }
        refs
    }

    /// History is modelled as a line in which a larger number descends from a smaller one.
    #[test]
    fn no_sequence_of_pulls_loses_a_tip_or_touches_a_pushed_branch() {
        let mut random = StdRng::seed_from_u64(5);
        let advances =
            (1..5).flat_map(|old| (old + 1..5).map(move |new: i32| (old.to_string(), new.to_string()))).collect();
        for _ in 0..500 {
            let pushed = random_refs(&mut random).into_keys().take(1).map(|name| (name, "pushed".to_owned()));
            let mut local = RefMap::from_iter(pushed);
            let mut tracked = Tracked::new();
            let pushed = local.clone();
            for _ in 0..5 {
                let upstream = random_refs(&mut random);
                let baseline = &tracked.iter().map(|(name, values)| (name.clone(), values[0].clone())).collect();
                let sides = Sides { local: &local, upstream: &upstream, baseline };
                let plan = Plan::make(sides, Authority::Over(&tracked), &advances, true);
                for RefUpdate { name, old, new, keep } in plan.updates {
                    assert_eq!(old.as_ref(), local.get(&name));
                    assert!(keep || old.is_none() || new > old, "{name} lost {old:?}");
                    match new {
                        Some(new) => local.insert(name, new),
                        None => local.remove(&name),
                    };
                }
                tracked = plan.tracked;
                let mut expected = upstream;
                expected.retain(|name, _| !is_blocked(name, &pushed.keys().map(String::as_str).collect()));
                expected.extend(pushed.clone());
                assert_eq!(local, expected);
            }
        }
    }

    #[test]
    fn without_a_record_only_advances_are_made() {
        let refs = |pairs: &[(&str, &str)]| {
            pairs.iter().map(|(name, id)| (name.to_string(), id.to_string())).collect::<RefMap>()
        };
        let local = refs(&[("ahead", "1"), ("forced", "2"), ("gone", "1")]);
        let upstream = refs(&[("ahead", "2"), ("forced", "1")]);
        let sides = Sides { local: &local, upstream: &upstream, baseline: &RefMap::new() };
        let plan = Plan::make(sides, Authority::AdvanceOnly, &[("1".to_owned(), "2".to_owned())].into(), true);
        assert_eq!(plan.updates.iter().map(|update| update.name.as_str()).collect::<Vec<_>>(), ["ahead"]);
        assert_eq!(plan.left_alone, ["forced"]);
    }
}
