//! Signing in and out.

use std::time::Duration;

use askama::Template;
use axum::body::Body;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use repoyard_base::secrets::Secret;
use repoyard_domain::accounts::auth::Credential;
use repoyard_domain::accounts::sign_ins;
use repoyard_domain::audit::{self, Event};
use serde_json::json;

use super::page::{Frame, Viewer};
use crate::http::{Presented, Problem, url};

/// What the sign-in form's token is bound to, since there is no sign-in yet.
const FORM_COOKIE: &str = "repoyard_form";

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignIn {
    frame: Frame,
    token: String,
    came_from: String,
    username: String,
}

pub async fn form(viewer: Viewer) -> Result<Response, Problem> {
    render(&viewer, viewer.frame("sign-in").await, viewer.query.get("came_from"), String::new())
}

fn render(viewer: &Viewer, frame: Frame, came_from: Option<String>, username: String) -> Result<Response, Problem> {
    let secret = url::cookie(&viewer.headers, FORM_COOKIE).map_or_else(Secret::generate, Secret::new);
    let token = viewer.csrf_for(Some(secret.expose())).unwrap_or_default();
    let mut response = viewer.render(&SignIn { frame, token, came_from: came_from.unwrap_or_default(), username })?;
    viewer.set_cookie(&mut response, FORM_COOKIE, secret.expose(), Duration::from_secs(86_400));
    Ok(response)
}

pub async fn submit(viewer: Viewer, content: Body) -> Response {
    let attempt = async {
        let form = viewer.read_form(content, FORM_COOKIE).await?;
        let name = form.get("username").unwrap_or_default();
        let password = form.get("password").unwrap_or_default();
        let key = form.filled("api_key");
        let credential =
            key.as_deref().map_or(Credential::Password { name: &name, password: &password }, Credential::Key);
        let mut response = viewer.redirect(&form.get("came_from").unwrap_or_default(), None);
        match start(&viewer, credential, &mut response).await {
            Ok(()) => Ok(response),
            Err(Problem { status, message }) => {
                // A 401 would make the browser ask for a password of its own.
                let status = if status == StatusCode::UNAUTHORIZED { StatusCode::FORBIDDEN } else { status };
                let frame = Frame { notice: Some((false, message)), ..viewer.frame("sign-in").await };
                Ok((status, render(&viewer, frame, form.get("came_from"), name)?).into_response())
            }
        }
    };
    viewer.respond(attempt).await
}

/// Checks a credential, and puts a new sign-in's cookie on `response`.
pub async fn start(viewer: &Viewer, credential: Credential<'_>, response: &mut Response) -> Result<(), Problem> {
    let identity = viewer.app.authenticator.authenticate(credential, viewer.client.ip).await??;
    let mut session = viewer.session();
    let token = sign_ins::start(&mut session, &identity.actor).await?;
    audit::record(&mut session, &identity.actor, Event { action: "sign_in", repo: None, details: json!({}) }).await?;
    session.commit().await?;
    viewer.set_cookie(response, Presented::COOKIE, token.expose(), sign_ins::LIFETIME);
    Ok(())
}

pub async fn leave(viewer: Viewer, content: Body) -> Response {
    let leave = async {
        viewer.read_form(content, Presented::COOKIE).await?;
        let mut session = viewer.session();
        sign_ins::end(&mut session, url::cookie(&viewer.headers, Presented::COOKIE).unwrap_or_default()).await?;
        session.commit().await?;
        let mut response = viewer.redirect("/_admin/login", Some(Ok("You are signed out.")));
        viewer.set_cookie(&mut response, Presented::COOKIE, "", Duration::ZERO);
        Ok(response)
    };
    viewer.respond(leave).await
}
