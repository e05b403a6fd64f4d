//! What a repository's admins can change.

use askama::Template;
use axum::response::Response;
use repoyard_base::text::format_duration;
use repoyard_base::{Vcs, names};
use repoyard_domain::access::{Level, Scope};
use repoyard_domain::hooks::pull_hooks::{self, PullHook};
use repoyard_domain::hooks::webhooks;
use repoyard_domain::jobs::{self, Job};
use repoyard_domain::mirror::Pull;
use repoyard_domain::mirror::kept::{self, KeptTip};
use repoyard_domain::repos::push_mirrors::{self, PushMirror};
use repoyard_domain::repos::rules::{self, Rule};
use repoyard_domain::repos::{State, trash};

use super::place::{Head, Place};
use crate::console::hooks::Webhooks;
use crate::console::members::Grants;
use crate::console::page::Frame;
use crate::console::{choices, show};
use crate::http::Problem;

pub const SECTIONS: &[(&str, &str)] = &[
    ("", "General"),
    ("/permissions", "Members"),
    ("/rules", "Branch rules"),
    ("/remote", "Mirror"),
    ("/push_mirrors", "Push mirrors"),
    ("/webhooks", "Webhooks"),
    ("/advanced", "Advanced"),
];
const PULLS_SHOWN: u32 = 10;
const TIPS_SHOWN: usize = 100;

pub async fn page(place: &Place, section: &str) -> Result<Response, Problem> {
    let user = place.viewer.user()?;
    let mut session = place.viewer.session();
    place.repo().require(Level::Admin)?;
    let (frame, head) = place.surroundings("settings").await?;
    match section.split('/').next().unwrap_or_default() {
        "" => general(place, frame, head).await,
        "permissions" => permissions(place, frame, head).await,
        "remote" => mirror(place, frame, head).await,
        "rules" => place.viewer.render(&Rules { frame, rules: rules::list(&mut session, head.repo.id).await?, head }),
        "push_mirrors" => place.viewer.render(&PushMirrors {
            frame,
            mirrors: push_mirrors::list(&mut session, head.repo.id).await?,
            head,
        }),
        "webhooks" => {
            let webhooks = Webhooks::load(&place.viewer, user, webhooks::Place::Repo(head.repo.id)).await?;
            place.viewer.render(&WebhooksPage { frame, head, webhooks })
        }
        "advanced" => advanced(place, frame, head).await,
        _ => Ok(place.redirect("/settings")),
    }
}

#[derive(Template)]
#[template(path = "repo/settings/general.html")]
struct General {
    frame: Frame,
    head: Head,
    may_update: bool,
    groups: Vec<String>,
    /// For Git, the default branch and those that could be it.
    branches: Option<(String, Vec<String>)>,
}

async fn general(place: &Place, frame: Frame, head: Head) -> Result<Response, Problem> {
    let mut branches = None;
    if head.repo.vcs == Vcs::Git && head.repo.state == State::Ready {
        let refs = place.open()?.refs().await.unwrap_or_default();
        branches = Some((
            refs.default_branch.clone().unwrap_or_default(),
            refs.branches.keys().take(choices::MOST).cloned().collect(),
        ));
    }
    let groups = choices::repo_groups(&place.viewer, Level::Write).await?;
    place.viewer.render(&General { frame, head, may_update: place.viewer.may_call("update_repo"), groups, branches })
}

#[derive(Template)]
#[template(path = "repo/settings/permissions.html")]
struct Permissions {
    frame: Frame,
    head: Head,
    grants: Grants,
}

async fn permissions(place: &Place, frame: Frame, head: Head) -> Result<Response, Problem> {
    let grants = Grants::load(&place.viewer, Scope::Repo, head.repo.id.0, head.repo.private).await?;
    place.viewer.render(&Permissions { frame, head, grants })
}

#[derive(Template)]
#[template(path = "repo/settings/mirror.html")]
struct Mirror {
    frame: Frame,
    head: Head,
    may_update: bool,
    interval: String,
    pulls: Vec<Job>,
    tips: Vec<KeptTip>,
    more_tips: usize,
    pull_hooks: Vec<PullHook>,
}

async fn mirror(place: &Place, frame: Frame, head: Head) -> Result<Response, Problem> {
    let repo = place.repo();
    let mut tips = if repo.state == State::Ready { kept::list(&place.visit.app.yard, repo).await? } else { Vec::new() };
    let more_tips = tips.drain(tips.len().min(TIPS_SHOWN)..).count();
    place.viewer.render(&Mirror {
        may_update: place.viewer.may_call("update_repo"),
        interval: repo.mirror_interval.map(format_duration).unwrap_or_default(),
        pulls: jobs::shared::<Pull>(&mut place.viewer.session(), repo.id, PULLS_SHOWN).await?,
        pull_hooks: pull_hooks::list(&mut place.viewer.session(), repo.id).await?,
        tips,
        more_tips,
        frame,
        head,
    })
}

#[derive(Template)]
#[template(path = "repo/settings/advanced.html")]
struct Advanced {
    frame: Frame,
    head: Head,
    may_update: bool,
    has_forks: bool,
}

async fn advanced(place: &Place, frame: Frame, head: Head) -> Result<Response, Problem> {
    let has_forks = trash::count_forks(&mut place.viewer.session(), head.repo.id).await? > 0;
    place.viewer.render(&Advanced { frame, head, may_update: place.viewer.may_call("update_repo"), has_forks })
}

#[derive(Template)]
#[template(path = "repo/settings/rules.html")]
struct Rules {
    frame: Frame,
    head: Head,
    rules: Vec<Rule>,
}

#[derive(Template)]
#[template(path = "repo/settings/push_mirrors.html")]
struct PushMirrors {
    frame: Frame,
    head: Head,
    mirrors: Vec<PushMirror>,
}

#[derive(Template)]
#[template(path = "repo/settings/hooks.html")]
struct WebhooksPage {
    frame: Frame,
    head: Head,
    webhooks: Webhooks,
}
