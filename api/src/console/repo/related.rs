//! A repository's forks, followers and statistics.

use askama::Template;
use axum::response::Response;
use repoyard_base::{Error, Result};
use repoyard_domain::access::defaults;
use repoyard_domain::access::globals::{Globals, Right};
use repoyard_domain::accounts::User;
use repoyard_domain::repos::{self, Repo, State, stats};

use super::place::{Head, Place};
use crate::console::chart::Chart;
use crate::console::page::Frame;
use crate::console::paging::Paging;
use crate::console::show;
use crate::http::{Problem, url};

const ROWS: usize = 50;
const LARGEST_SHOWN: usize = 15;

pub struct ForkForm {
    pub is_private: bool,
}

impl ForkForm {
    pub async fn offered(place: &Place) -> Result<Option<Self>> {
        let mut session = place.viewer.session();
        let may_fork = place.repo().state == State::Ready
            && place.viewer.may_call("fork_repo")
            && Globals::of(&mut session, &place.visit.actor).await?.allow(Right::Fork);
        if !may_fork {
            return Ok(None);
        }
        Ok(Some(Self { is_private: place.repo().private || defaults::is_private(&mut session).await? }))
    }
}

#[derive(Template)]
#[template(path = "repo/forks.html")]
struct Forks {
    frame: Frame,
    head: Head,
    forks: Vec<Repo>,
    paging: Paging,
    fork: Option<ForkForm>,
}

pub async fn forks(place: &Place) -> Result<Response, Problem> {
    let mut paging = Paging::of(&place.viewer.query, ROWS);
    let forks = paging.take(repos::forks(&mut place.viewer.session(), &place.visit.actor, place.repo().id).await?);
    let (frame, head) = place.surroundings("forks").await?;
    place.viewer.render(&Forks { frame, head, forks, paging, fork: ForkForm::offered(place).await? })
}

pub async fn new_fork(place: &Place) -> Result<Response, Problem> {
    place.viewer.user()?;
    ForkForm::offered(place).await?.ok_or_else(|| Error::Forbidden("you may not fork this repository".to_owned()))?;
    forks(place).await
}

#[derive(Template)]
#[template(path = "repo/followers.html")]
struct Followers {
    frame: Frame,
    head: Head,
    followers: Vec<User>,
    paging: Paging,
}

/// Like its members, these are not for anonymous visitors.
pub async fn followers(place: &Place) -> Result<Response, Problem> {
    place.viewer.user()?;
    let mut paging = Paging::of(&place.viewer.query, ROWS);
    let followers = paging.take(repos::followers(&mut place.viewer.session(), place.repo().id).await?);
    let (frame, head) = place.surroundings("followers").await?;
    place.viewer.render(&Followers { frame, head, followers, paging })
}

#[derive(Template)]
#[template(path = "repo/statistics.html")]
struct StatisticsPage {
    frame: Frame,
    head: Head,
    statistics: Option<Statistics>,
}

struct Statistics {
    commits: Chart,
    authors: Vec<(String, u64)>,
    file_types: Vec<(String, u64)>,
}

fn largest(counts: impl IntoIterator<Item = (String, u64)>) -> Vec<(String, u64)> {
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    counts.into_iter().take(LARGEST_SHOWN).collect()
}

pub async fn statistics(place: &Place) -> Result<Response, Problem> {
    let stored = stats::load(&mut place.viewer.session(), place.repo().id).await?;
    let statistics = stored.filter(|_| place.repo().enable_statistics).map(|(stats, _)| Statistics {
        commits: Chart::of_commits(&stats.by_week()),
        authors: largest(stats.by_author()),
        file_types: largest(stats.bytes),
    });
    let (frame, head) = place.surroundings("statistics").await?;
    place.viewer.render(&StatisticsPage { frame, head, statistics })
}
