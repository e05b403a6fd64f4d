//! Turns a submitted form into a call of the API, with the API's checks and audit log.
//!
//! A field is named as the method's argument. `id:NAME` is a number, so that it cannot be taken for another object's name.
//! `box:NAME` stands for a check box, which a browser leaves out unless it is ticked.

use axum::body::Body;
use axum::extract::Path;
use axum::response::Response;
use repoyard_domain::accounts::auth::Credential;
use serde_json::{Map, Value};

use super::page::Viewer;
use super::{hooks, sign_in};
use crate::http::url::{Query, encode_path};
use crate::http::{Presented, Problem};
use crate::rpc::{self, Answer};

/// Left empty, these are not given. For any other text, empty means none.
const NOT_GIVEN_IF_EMPTY: [&str; 4] = ["owner", "userid", "usergroupid", "email"];

pub async fn perform(viewer: Viewer, Path(method): Path<String>, content: Body) -> Response {
    let perform = async {
        let names = rpc::arguments_of(&method).ok_or_else(Problem::not_found)?;
        let user = viewer.user()?;
        let form = viewer.read_form(content, Presented::COOKIE).await?;
        let back = form.get("back").unwrap_or_default();
        if method == "change_password" && form.get("new_password") != form.get("repeated_password") {
            return Ok(viewer.redirect(&back, Some(Err("The two new passwords differ."))));
        }
        let arguments: Map<_, _> = names.filter_map(|name| Some((name.to_owned(), argument(&form, name)?))).collect();
        let Answer { result, job } =
            match rpc::dispatch(&viewer.app, &viewer.client, user.clone(), None, &method, arguments).await {
                Ok(answer) => answer,
                Err(failure) => return Ok(viewer.redirect(&back, Some(Err(failure.explanation())))),
            };

        let result = result.in_memory().cloned().unwrap_or_default();
        let result: Value = serde_json::from_slice(&result).unwrap_or_default();
        if let Some(secret) = result["secret"].as_str() {
            let url = result["url"].as_str().filter(|_| method == "create_pull_hook");
            return hooks::show_secret(&viewer, secret, url, &back).await;
        }
        let mut response = match job {
            Some(job) => viewer.redirect(&format!("/_admin/jobs/{job}"), None),
            None => {
                viewer.redirect(&destination(&method, &result).unwrap_or(back), Some(Ok(message(&method, &result))))
            }
        };
        // Both may end this very sign-in, and the user must still get to see the new key.
        let password = form.get("new_password").unwrap_or_default();
        let credential = match method.as_str() {
            "reset_api_key" if argument(&form, "userid").is_none() => result["api_key"].as_str().map(Credential::Key),
            "change_password" => Some(Credential::Password { name: &user.name, password: &password }),
            _ => None,
        };
        if let Some(credential) = credential {
            sign_in::start(&viewer, credential, &mut response).await?;
        }
        Ok(response)
    };
    viewer.respond(perform).await
}

fn argument(form: &Query, name: &str) -> Option<Value> {
    match name {
        "wait" => return Some(false.into()),
        "events" => return Some(form.all(name).collect::<Vec<_>>().join(" ").into()),
        "repoid" => return form.number::<i64>(name).map(Value::from),
        _ => {}
    }
    let id = || form.number::<i64>(&format!("id:{name}")).map(Value::from);
    let unticked = || form.get(&format!("box:{name}")).map(|_| false.into());
    let text = form.get(name).filter(|text| !text.trim().is_empty() || !NOT_GIVEN_IF_EMPTY.contains(&name));
    text.map(|text| text.replace("\r\n", "\n").into()).or_else(id).or_else(unticked)
}

/// Where to go on to, if the form's own page has moved or is gone.
fn destination(method: &str, result: &Value) -> Option<String> {
    let name = |object: &str, field: &str| result[object][field].as_str().map(encode_path);
    Some(match method {
        "create_repo" => format!("/{}", name("repo", "repo_name")?),
        "delete_repo" | "transfer_repo_group" => "/".to_owned(),
        "create_user" => format!("/_admin/users/{}/edit", result["user"]["user_id"]),
        "delete_user" => "/_admin/users".to_owned(),
        "create_user_group" => format!("/_admin/user_groups/{}/edit", result["user_group"]["users_group_id"]),
        "delete_user_group" => "/_admin/user_groups".to_owned(),
        "create_repo_group" | "create_subgroup" | "edit_repo_group" => {
            format!("/_admin/repo_groups/{}/edit", name("repo_group", "group_name")?)
        }
        "delete_repo_group" => "/_admin/repo_groups".to_owned(),
        _ => return None,
    })
}

fn message<'a>(method: &str, result: &'a Value) -> &'a str {
    match method {
        "add_ssh_key" => "Added an SSH key.",
        "create_api_key" => "Added an API key.",
        // The old servers' words for these are for scripts.
        _ if method.starts_with("update_") || method.starts_with("edit_") => "Saved.",
        _ => result["msg"].as_str().or(result.as_str()).unwrap_or("Done."),
    }
}
