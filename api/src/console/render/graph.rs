//! The lines that join the changesets of a changelog page.

use repoyard_vcs::{Changeset, ChangesetId};

/// Lanes beyond these are drawn on the last.
const MOST_LANES: usize = 10;
const LANE_WIDTH: usize = 12;
const COLOURS: usize = 5;

pub struct Graph {
    pub width: usize,
    /// For each changeset, SVG paths with their classes, in a box that is 100 high.
    pub rows: Vec<Vec<(String, String)>>,
}

fn x(lane: usize) -> usize {
    lane.min(MOST_LANES - 1) * LANE_WIDTH + LANE_WIDTH / 2
}

fn line(lane: usize, from: (usize, usize), to: (usize, usize)) -> (String, String) {
    let bend = (from.1 + to.1) / 2;
    let (start, end) = (x(from.0), x(to.0));
    (format!("lane{}", lane % COLOURS), format!("M{start} {}C{start} {bend} {end} {bend} {end} {}", from.1, to.1))
}

fn free_lane(lanes: &mut Vec<Option<&ChangesetId>>) -> usize {
    lanes.iter().position(Option::is_none).unwrap_or_else(|| {
        lanes.push(None);
        lanes.len() - 1
    })
}

impl Graph {
    /// `changesets` are newest first.
    pub fn of(changesets: &[Changeset]) -> Self {
        // The changeset that each lane leads down to.
        let mut lanes: Vec<Option<&ChangesetId>> = Vec::new();
        let mut rows = Vec::new();
        for changeset in changesets {
            let arriving = lanes.iter().position(|next| *next == Some(&changeset.id));
            let own = arriving.unwrap_or_else(|| free_lane(&mut lanes));
            let mut paths = Vec::new();
            for (lane, next) in lanes.iter_mut().enumerate().filter(|(_, next)| next.is_some()) {
                let ends_here = next.take_if(|next| **next == changeset.id).is_some();
                paths.push(line(lane, (lane, 0), if ends_here { (own, 50) } else { (lane, 100) }));
            }
            for (number, parent) in changeset.parents.iter().take(MOST_LANES).enumerate() {
                let existing = lanes.iter().position(|next| *next == Some(parent));
                let lane = if number == 0 { own } else { existing.unwrap_or_else(|| free_lane(&mut lanes)) };
                lanes[lane] = Some(parent);
                paths.push(line(lane, (own, 50), (lane, 100)));
            }
            paths.push((format!("dot lane{}", own % COLOURS), format!("M{} 50h0", x(own))));
            rows.push(paths);
        }
        Self { width: lanes.len().min(MOST_LANES) * LANE_WIDTH, rows }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_merge_opens_a_lane_and_a_fork_closes_it() {
        let id = |digit: &char| ChangesetId::parse(&digit.to_string().repeat(40)).unwrap();
        let changeset = |(own, parents): (char, &[char])| Changeset {
            id: id(&own),
            parents: parents.iter().map(id).collect(),
            revision: 0,
            author: String::new(),
            date: Default::default(),
            message: String::new(),
            branch: None,
            files: None,
        };
        let graph = Graph::of(&[('4', &['2', '3'][..]), ('3', &['1']), ('2', &['1']), ('1', &[])].map(changeset));
        let dots: Vec<_> = graph.rows.iter().map(|paths| paths.last().unwrap().1.as_str()).collect();
        assert_eq!((graph.width, dots), (24, vec!["M6 50h0", "M18 50h0", "M6 50h0", "M6 50h0"]));
        assert_eq!(graph.rows[3][1].1, "M18 0C18 25 6 25 6 50");
    }
}
