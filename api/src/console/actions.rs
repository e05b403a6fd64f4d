//! Turns a submitted form into a call of the API, with the API's checks and audit log.

use axum::body::Body;
use axum::extract::Path;
use axum::response::Response;
use repoyard_domain::accounts::auth::Credential;
use serde_json::{Map, Value};

use super::page::Viewer;
use super::sign_in;
use crate::http::{Presented, Problem};
use crate::rpc::{self, Answer};

/// The methods that forms may call, each with its fields.
const ACTIONS: [(&str, &[&str]); 10] = [
    ("pull", &["repoid", "wait"]),
    ("fork_repo", &["repoid", "fork_name", "private", "copy_permissions", "wait"]),
    ("delete_repo", &["repoid", "forks", "wait"]),
    ("restore_repo", &["repoid"]),
    ("cancel_job", &["jobid"]),
    ("retry_job", &["jobid"]),
    ("create_api_key", &["description", "expires"]),
    ("revoke_api_key", &["key_id"]),
    ("reset_api_key", &[]),
    ("change_password", &["current_password", "new_password"]),
];

pub async fn perform(viewer: Viewer, Path(method): Path<String>, content: Body) -> Response {
    let perform = async {
        let (_, fields) = ACTIONS.iter().find(|(name, _)| *name == method).ok_or_else(Problem::not_found)?;
        let user = viewer.user()?;
        let form = viewer.read_form(content, Presented::COOKIE).await?;
        let back = form.get("back").unwrap_or_default();
        if method == "change_password" && form.get("new_password") != form.get("repeated_password") {
            return Ok(viewer.redirect(&back, Some(Err("The two new passwords differ."))));
        }
        let value = |field: &str| match field {
            "wait" => Some(Value::Bool(false)),
            // A browser leaves out a box that is not ticked.
            "private" | "copy_permissions" => Some(form.get(field).map_or(Value::Bool(false), Value::from)),
            // As a number, so that it cannot be taken for another repository's name.
            "repoid" => form.number::<i64>(field).map(Value::from),
            _ => form.get(field).map(Value::from),
        };
        let arguments: Map<_, _> = fields.iter().filter_map(|field| Some((field.to_string(), value(field)?))).collect();
        let Answer { result, job } = match rpc::dispatch(&viewer.app, user.clone(), None, &method, arguments).await {
            Ok(answer) => answer,
            Err(failure) => return Ok(viewer.redirect(&back, Some(Err(failure.explanation())))),
        };

        let result = result.in_memory().cloned().unwrap_or_default();
        let result: Value = serde_json::from_slice(&result).map_err(repoyard_base::Error::from)?;
        let mut response = match (job.map(|job| job.to_string()), method.as_str()) {
            (Some(job), _) => viewer.redirect(&format!("/_admin/jobs/{job}"), None),
            (_, "create_api_key") => viewer.redirect(&back, Some(Ok("Added an API key."))),
            _ => viewer.redirect(if method == "delete_repo" { "/" } else { &back }, result["msg"].as_str().map(Ok)),
        };
        // Both may end this very sign-in, and the user must still get to see the new key.
        let password = form.get("new_password").unwrap_or_default();
        match method.as_str() {
            "reset_api_key" => {
                sign_in::start(&viewer, Credential::Key(result["api_key"].as_str().unwrap_or_default()), &mut response)
                    .await?
            }
            "change_password" => {
                sign_in::start(&viewer, Credential::Password { name: &user.name, password: &password }, &mut response)
                    .await?
            }
            _ => {}
        }
        Ok(response)
    };
    viewer.respond(perform).await
}
