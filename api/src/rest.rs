//! `PUT /v4/groups/{group_id}/transfer`, in the shape of CodeArts Repo's API.

use axum::Extension;
use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use repoyard_base::clock::Time;
use repoyard_base::ids::{RepoGroupId, UserId};
use repoyard_base::text::{decode_document, shorten};
use repoyard_base::{Error, Result, names};
use repoyard_domain::Actor;
use repoyard_domain::access::Level;
use repoyard_domain::accounts::auth::{Credential, Refusal};
use repoyard_domain::audit::{self, Event};
use repoyard_domain::repos::groups::RepoGroup;
use repoyard_domain::repos::transfer::{self, Role};
use serde_json::{Value, json};

use crate::http::json::Members;
use crate::http::{Client, Problem, body};
use crate::state::App;

const UNAUTHORIZED: (&str, &str) = ("DEV.00000003", "Authentication information expired.");
const FORBIDDEN: (&str, &str) =
    ("CH.004403", "Insufficient permissions. Apply for the required permissions and try again.");

pub async fn transfer(
    State(app): State<App>,
    Extension(client): Extension<Client>,
    group: Result<Path<String>, PathRejection>,
    headers: HeaderMap,
    content: Body,
) -> Response {
    let token = headers.get("x-auth-token").and_then(|token| token.to_str().ok()).unwrap_or_default();
    let handle = async {
        let actor = match app.authenticator.authenticate(Credential::Key(token), client.ip).await? {
            Ok(identity) => identity.actor,
            Err(Refusal::Address(_)) => return Ok(refusal(StatusCode::FORBIDDEN, FORBIDDEN)),
            Err(_) => return Ok(refusal(StatusCode::UNAUTHORIZED, UNAUTHORIZED)),
        };
        let group = RepoGroupId(parse_id("group_id", &group.map(|Path(id)| id).unwrap_or_default())?);
        let owner = parse_body(&body::read(&app, &headers, content, body::MOST_CALL_BYTES).await?)?;
        Ok(reply(StatusCode::OK, app.to_the_end(change(app.clone(), actor, group, owner)).await??))
    };
    handle.await.unwrap_or_else(|error: Error| {
        let Problem { status, message, .. } = error.into();
        let code = format!("CH.004{}", status.as_u16());
        refusal(status, if status == StatusCode::FORBIDDEN { FORBIDDEN } else { (&code, &message) })
    })
}

async fn change(app: App, actor: Actor, group: RepoGroupId, owner: Option<UserId>) -> Result<Value> {
    let mut session = app.yard.session();
    session.on_behalf_of(&actor);
    let (group, role) = transfer::transfer(&mut session, &actor, group, owner).await?;
    if owner.is_some() {
        let details = json!({"group": group.name, "owner": group.owner});
        audit::record(&mut session, &actor, Event { action: "transfer_repo_group", repo: None, details }).await?;
    }
    session.commit().await?;
    Ok(describe(&group, &role, &actor))
}

fn parse_id(argument: &str, text: &str) -> Result<i64> {
    let id = text.trim().parse::<i32>().ok().filter(|id| *id > 0 && !text.contains('+'));
    id.map(i64::from).ok_or_else(|| {
        Error::invalid(argument, format!("`{}` is not a whole number from 1 to {}", shorten(text, 40), i32::MAX))
    })
}

fn parse_body(bytes: &[u8]) -> Result<Option<UserId>> {
    let text = decode_document(bytes).map_err(|cause| Error::invalid("body", cause))?;
    if text.trim().is_empty() {
        return Ok(None);
    }
    let members = Members::parse(&text).map_err(|cause| Error::invalid("body", cause))?;
    let owner = members.get("owner_id").map(|raw| raw.get()).filter(|raw| *raw != "null");
    // A misspelt name must not pass for a request to change nothing.
    if let Some(other) = members.names().find(|_| members.get("owner_id").is_none()) {
        return Err(Error::invalid(&shorten(other, 40), "the only parameter is `owner_id`"));
    }
    owner.map(|raw| parse_id("owner_id", raw.trim_matches('"')).map(UserId)).transpose()
}

fn describe(group: &RepoGroup, role: &Role, actor: &Actor) -> Value {
    let (access_level, role_name) = match role.level {
        _ if role.is_owner => (50, "Owner"),
        Level::Admin => (40, "Admin"),
        Level::Write => (30, "Writer"),
        Level::Read => (20, "Reader"),
        Level::None => (0, "None"),
    };
    let time = |time: Time| time.format("%Y-%m-%dT%H:%M:%S%.3f+00:00");
    json!({
        "id": group.id,
        "full_name": group.name.replace('/', " / "),
        "full_path": group.name,
        "my_role": {
            "id": actor.id,
            "access_level": access_level,
            "role_namecn": null,
            "role_namen": role_name,
            "source_id": role.source.id,
            "source_type": "Namespace",
            "user_id": actor.id,
            "notification_level": 3,
            "created_at": time(role.source.created_at),
            "updated_at": time(role.source.updated_at),
            "created_by_id": null,
            "invite_email": null,
            "invite_token": null,
            "invite_accepted_at": null,
            "requested_at": null,
            "expires_at": null,
            "limited": false,
            "isProjectAdmin": i32::from(actor.admin),
            "isGroupCreator": i32::from(group.owner_id == actor.id),
            "isRepoCreator": null,
            "roleShowFlag": null,
        },
        "name": names::leaf(&group.name),
        "parent_id": group.parent_id,
        "creator_id": group.owner_id,
    })
}

fn refusal(status: StatusCode, (code, message): (&str, &str)) -> Response {
    reply(status, json!({"error_code": code, "error_msg": message}))
}

fn reply(status: StatusCode, content: Value) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], content.to_string()).into_response()
}
