//! `POST /_admin/pull_hooks/ID`, by which an upstream says that it has news. Only its proof of the secret counts.

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use repoyard_base::Result;
use repoyard_base::secrets::Secret;
use repoyard_base::signing::Signer;
use repoyard_domain::hooks::pull_hooks;

use crate::http::url::Query;
use crate::http::{Problem, body};
use crate::state::App;

/// GitHub sends no more.
const MOST_BYTES: usize = 25 << 20;

pub async fn receive(
    State(app): State<App>,
    Path(id): Path<String>,
    headers: HeaderMap,
    content: Body,
) -> Result<Response, Problem> {
    let refusal =
        || Problem::new(StatusCode::FORBIDDEN, "There is no such hook, or the request does not prove its secret");
    let id = id.parse().map_err(|_| refusal())?;
    let hook = pull_hooks::find(&mut app.yard.session(), id).await?.ok_or_else(refusal)?;
    if !proves(&app, &hook.secret(&app.yard.vault)?, &headers, content).await? {
        return Err(refusal());
    }
    let job = hook.fire(&mut app.yard.session()).await?;
    Ok((StatusCode::ACCEPTED, format!("Queued the pull as job {job}\n")).into_response())
}

async fn proves(app: &App, secret: &Secret, headers: &HeaderMap, content: Body) -> Result<bool> {
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().trim();
    let mut of_body = Signer::new(secret, header("webhook-id"), header("webhook-timestamp"))?;
    let mut of_field = of_body.clone();
    let mut start = Vec::new();
    body::inspect(app, content, MOST_BYTES, |piece| {
        of_body.add(piece);
        start.extend(piece.iter().take(body::MOST_CALL_BYTES - start.len()));
    })
    .await?;
    // When it sends a form, Gitea signs only the JSON in it.
    of_field.add(Query::parse(&String::from_utf8_lossy(&start)).get("payload").unwrap_or_default().as_bytes());
    let signatures = of_body.finish();

    // Digests of both are compared, so that the time taken tells nothing.
    let is_equal =
        |given: &str, right: &str| app.yard.vault.digest("proof", given) == app.yard.vault.digest("proof", right);
    let proofs = [
        ("x-hub-signature-256", format!("sha256={}", signatures.sha256)),
        ("x-hub-signature", format!("sha1={}", signatures.sha1)),
        ("x-gitea-signature", signatures.sha256),
        ("x-gitea-signature", of_field.finish().sha256),
        ("x-gitlab-token", secret.expose().to_owned()),
        ("authorization", format!("Bearer {}", secret.expose())),
    ];
    let is_standard =
        header("webhook-signature").split(' ').take(10).any(|given| is_equal(given, &signatures.standard));
    Ok(is_standard || proofs.iter().any(|(name, right)| is_equal(header(name), right)))
}
