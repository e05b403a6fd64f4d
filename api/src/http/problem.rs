//! An error as an HTTP status with a line of text.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use hyper::ext::ReasonPhrase;
use repoyard_base::Error;
use repoyard_domain::accounts::auth::{FORGOTTEN_AFTER, Refusal};

const DIRECTORY_DOWN: &str =
    "The LDAP directory cannot be reached to check your password; try later, or use an API key";

pub struct Problem {
    pub status: StatusCode,
    pub message: String,
}

impl Problem {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string() }
    }

    pub fn sign_in() -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "Sign in with a password or an API key")
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "Not found")
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        if error.is_ours() {
            tracing::error!("{}", error.detailed());
        }
        let status = match error.code() {
            "invalid_argument" => StatusCode::BAD_REQUEST,
            "not_found" => StatusCode::NOT_FOUND,
            "forbidden" => StatusCode::FORBIDDEN,
            "already_exists" | "conflict" => StatusCode::CONFLICT,
            "locked" => StatusCode::LOCKED,
            "limit_exceeded" => StatusCode::PAYLOAD_TOO_LARGE,
            "busy" | "unavailable" => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Invalid => Self::new(StatusCode::UNAUTHORIZED, "Wrong user name, password or API key"),
            Refusal::Address(ip) => Self::new(StatusCode::FORBIDDEN, format!("request from IP:{ip} not allowed")),
            Refusal::DirectoryDown => Self::new(StatusCode::SERVICE_UNAVAILABLE, DIRECTORY_DOWN),
            Refusal::Throttled => Self::new(
                StatusCode::TOO_MANY_REQUESTS,
                "Too many wrong passwords; wait two minutes, or use an API key",
            ),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = (self.status, format!("{}\n", self.message)).into_response();
        let headers = response.headers_mut();
        match self.status {
            StatusCode::UNAUTHORIZED => {
                drop(headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"Repoyard\"")))
            }
            StatusCode::TOO_MANY_REQUESTS => {
                drop(headers.insert(header::RETRY_AFTER, FORGOTTEN_AFTER.as_secs().into()))
            }
            StatusCode::SERVICE_UNAVAILABLE => drop(headers.insert(header::RETRY_AFTER, 5.into())),
            _ => {}
        }
        // Git shows its user the body; Mercurial shows only the reason phrase.
        if self.status == StatusCode::LOCKED || self.message == DIRECTORY_DOWN {
            drop(ReasonPhrase::try_from(self.message).map(|phrase| response.extensions_mut().insert(phrase)))
        }
        response
    }
}
