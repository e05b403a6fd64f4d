//! One attempt at a delivery: its address, its headers and what came back.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::signing::Signer;
use repoyard_base::{Result, Vcs};
use repoyard_domain::Yard;
use repoyard_domain::hooks::deliveries::{Attempt, Delivery};
use repoyard_domain::hooks::webhooks::{Format, Webhook};
use url::Url;

pub async fn send(yard: &Yard, hook: &Webhook, delivery: &Delivery, vcs: Option<Vcs>, body: String) -> Result<Attempt> {
    let (mut url, secret) = hook.secrets(&yard.vault)?;
    let mut content_type = "application/json";
    if hook.format == Format::Jenkins {
        address_jenkins(&mut url, vcs, &body);
        content_type = "application/x-www-form-urlencoded";
    }
    let id = delivery.message_id(yard);
    let timestamp = (Time::now().0 / 1000).to_string();
    let mut signer = Signer::new(&secret, &id, &timestamp)?;
    signer.add(body.as_bytes());
    let signatures = signer.finish();
    let event = delivery.kind.as_str();
    let headers = [
        ("content-type", content_type.to_owned()),
        ("webhook-id", id.clone()),
        ("webhook-timestamp", timestamp),
        ("webhook-signature", signatures.standard),
        ("x-github-event", event.to_owned()),
        ("x-github-delivery", id.clone()),
        ("x-hub-signature", format!("sha1={}", signatures.sha1)),
        ("x-hub-signature-256", format!("sha256={}", signatures.sha256)),
        ("x-gitea-event", event.to_owned()),
        ("x-gitea-delivery", id),
        ("x-gitea-signature", signatures.sha256),
    ];
    let answer = yard.tools.network().post(&url, &yard.settings.webhook_allow, &headers, body.into()).await?;
    let retry_after = answer.headers.get("retry-after").and_then(|seconds| seconds.to_str().ok()?.parse().ok());
    let reply = String::from_utf8_lossy(&answer.body).into_owned();
    Ok(Attempt { status: Some(answer.status), reply, retry_after: retry_after.map(Duration::from_secs) })
}

/// The hook's address may be that of Jenkins itself, so that one hook serves both systems.
fn address_jenkins(url: &mut Url, vcs: Option<Vcs>, query: &str) {
    let path = url.path().trim_end_matches('/').to_owned();
    if !path.ends_with("/notifyCommit") {
        url.set_path(&format!("{path}/{}/notifyCommit", if vcs == Some(Vcs::Hg) { "mercurial" } else { "git" }));
    }
    url.query_pairs_mut().extend_pairs(url::form_urlencoded::parse(query.as_bytes()));
}
