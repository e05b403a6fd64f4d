//! The credentials that a request can carry outside a JSON-RPC body.

use axum::http::{HeaderMap, StatusCode, header};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use repoyard_base::text::decode_stored;
use repoyard_domain::accounts::auth::{Credential, Identity, Refusal};
use serde::{Deserialize, Serialize};

use super::{Client, Problem, url};
use crate::state::App;

#[derive(Clone, Serialize, Deserialize)]
pub enum Presented {
    Nothing,
    Basic {
        name: String,
        password: String,
    },
    Bearer(String),
    /// `?api_key=`, which only some views accept.
    QueryKey(String),
    Cookie(String),
    SshKey(i64),
}

impl Presented {
    pub const COOKIE: &str = "repoyard_session";

    pub fn in_header(headers: &HeaderMap) -> Option<Self> {
        let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.trim().split_once(' ')?;
        match scheme.to_ascii_lowercase().as_str() {
            "bearer" => Some(Self::Bearer(value.to_owned())),
            "basic" => {
                // Older clients send Latin-1.
                let pair = decode_stored(&STANDARD.decode(value.trim()).unwrap_or_default());
                let (name, password) = pair.split_once(':').unwrap_or((&pair, ""));
                Some(Self::Basic { name: name.to_owned(), password: password.to_owned() })
            }
            _ => None,
        }
    }

    pub fn in_cookie(headers: &HeaderMap) -> Option<Self> {
        url::cookie(headers, Self::COOKIE).map(|token| Self::Cookie(token.to_owned()))
    }

    /// Whatever a request for a view carries.
    pub fn anywhere(headers: &HeaderMap, query: &url::Query) -> Self {
        let in_query = || query.get("api_key").or_else(|| query.get("auth_token")).map(Self::QueryKey);
        Self::in_header(headers).or_else(in_query).or_else(|| Self::in_cookie(headers)).unwrap_or(Self::Nothing)
    }

    pub async fn identify(&self, app: &App, client: &Client) -> Result<Identity, Problem> {
        // A proxy that asks for a password passes it on, and it may be one that only the proxy knows.
        if let (Some(name), Self::Nothing | Self::Basic { .. } | Self::Cookie(_)) = (&client.vouched, self) {
            let verdict = app.authenticator.authenticate(Credential::Vouched(name), client.ip).await?;
            return verdict.map_err(|refusal| match refusal {
                Refusal::Invalid => {
                    Problem::new(StatusCode::FORBIDDEN, "The proxy names an account that is inactive or local")
                }
                refusal => refusal.into(),
            });
        }
        let credential = match self {
            Self::Nothing => Credential::Anonymous,
            Self::Basic { name, password } => Credential::Password { name, password },
            Self::Bearer(key) | Self::QueryKey(key) => Credential::Key(key),
            Self::SshKey(id) => Credential::SshKey(*id),
            Self::Cookie(token) => Credential::SignIn(token),
        };
        let mut verdict = app.authenticator.authenticate(credential, client.ip).await?;
        // A sign-in that has ended is as good as none.
        if matches!((self, &verdict), (Self::Cookie(_), Err(Refusal::Invalid))) {
            verdict = app.authenticator.authenticate(Credential::Anonymous, client.ip).await?;
        }
        verdict.map_err(|refusal| match (refusal, self) {
            (Refusal::Invalid, Self::SshKey(_)) => {
                Problem::new(StatusCode::FORBIDDEN, "This SSH key is no longer valid")
            }
            (Refusal::Invalid, Self::QueryKey(_)) => Problem::new(StatusCode::FORBIDDEN, "Invalid API key"),
            (Refusal::Invalid, Self::Basic { .. } | Self::Bearer(_)) => {
                Problem::new(StatusCode::UNAUTHORIZED, "Wrong user name, password or API key")
            }
            // A user's own ranges may let in an address that anonymous callers cannot use.
            (Refusal::Invalid, _) | (Refusal::Address(_), Self::Nothing) => Problem::sign_in(),
            (refusal, _) => refusal.into(),
        })
    }
}
