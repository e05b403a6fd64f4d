//! Works out who is in each group, also through other groups.

use std::collections::{BTreeSet, HashMap, HashSet};

use repoyard_base::names::fold;

use super::Person;
use super::entry::{Entry, canonical};

pub const ATTRIBUTES: [&str; 4] = ["cn", "member", "uniqueMember", "memberUid"];

pub struct Group {
    pub name: String,
    /// Places in the list of people.
    pub members: BTreeSet<usize>,
    /// Whether the entry lists anyone, known to us or not.
    pub lists_members: bool,
}

#[derive(Default)]
struct Direct {
    people: Vec<usize>,
    groups: Vec<usize>,
}

pub fn resolve(entries: &[Entry], people: &[Person]) -> Vec<Group> {
    let direct = direct_members(entries, people);
    let group = |(place, entry): (usize, &Entry)| Group {
        name: entry.first("cn").unwrap_or_else(|| entry.dn.clone()),
        members: all_members(&direct, place),
        lists_members: ATTRIBUTES[1..].iter().any(|attribute| !entry.all(attribute).is_empty()),
    };
    entries.iter().enumerate().map(group).collect()
}

fn direct_members(entries: &[Entry], people: &[Person]) -> Vec<Direct> {
    let groups: HashMap<_, _> = entries.iter().map(|entry| canonical(&entry.dn)).zip(0..).collect();
    let by_dn: HashMap<_, _> = people.iter().map(|person| canonical(&person.dn)).zip(0..).collect();
    let mut by_login = HashMap::new();
    for (place, person) in people.iter().enumerate() {
        by_login.extend(person.logins.iter().map(|login| (fold(login), place)));
    }
    let members = |entry: &Entry| {
        let mut direct = Direct::default();
        // A `uniqueMember` may end in an id like #'0101'B.
        let unique = entry.all("uniqueMember").iter().map(|dn| dn.rsplit_once("#'").map_or(&**dn, |(dn, _)| dn));
        for dn in entry.all("member").iter().map(String::as_str).chain(unique).map(canonical) {
            direct.people.extend(by_dn.get(&dn));
            direct.groups.extend(groups.get(&dn));
        }
        direct.people.extend(entry.all("memberUid").iter().filter_map(|login| by_login.get(&fold(login))));
        direct
    };
    entries.iter().map(members).collect()
}

/// Groups may contain each other.
fn all_members(direct: &[Direct], start: usize) -> BTreeSet<usize> {
    let mut members = BTreeSet::new();
    let mut seen = HashSet::from([start]);
    let mut waiting = vec![start];
    while let Some(group) = waiting.pop() {
        members.extend(&direct[group].people);
        waiting.extend(direct[group].groups.iter().filter(|inner| seen.insert(**inner)));
    }
    members
}
