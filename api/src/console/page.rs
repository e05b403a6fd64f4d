//! What every page has: who is looking, the frame around it, and its protective headers.

use std::time::Duration;

use askama::Template;
use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::response::{Html, IntoResponse, Redirect, Response};
use percent_encoding::percent_decode_str;
use repoyard_base::Error;
use repoyard_base::text::shorten;
use repoyard_domain::jobs::overview::Overview;
use repoyard_domain::upkeep::ailments;
use repoyard_domain::{Actor, Session};

use crate::http::url::{self, Query};
use crate::http::{Client, Presented, Problem, body};
use crate::state::App;

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
    form-action 'self'; frame-ancestors 'none'; base-uri 'none'";
/// Carries one message across a redirect. Its first character says whether it is good news.
const NOTICE: &str = "repoyard_notice";
/// Forms and redirects repeat a page's address, and proxies refuse long headers.
const LONGEST_WAY_BACK: usize = 2000;

pub struct Viewer {
    pub app: App,
    pub client: Client,
    /// `None` for a visitor who is not let in anonymously.
    actor: Option<Actor>,
    pub headers: HeaderMap,
    pub query: Query,
    /// The path and query, without the prefix.
    here: String,
}

/// The values of `base.html`.
pub struct Frame {
    pub prefix: String,
    pub section: &'static str,
    pub user: Option<String>,
    pub is_admin: bool,
    pub csrf: String,
    pub here: String,
    pub notice: Option<(bool, String)>,
    /// How many jobs wait while no worker is alive.
    pub stranded: Option<i64>,
    /// What is wrong with the installation, for admins.
    pub ailments: Vec<String>,
}

impl FromRequestParts<App> for Viewer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        Self::identify(app, parts.extensions.get().ok_or_else(Problem::not_found)?, &parts.headers, &parts.uri).await
    }
}

impl Viewer {
    pub fn new(app: App, client: Client, actor: Option<Actor>, headers: &HeaderMap, uri: &Uri) -> Self {
        let mut query = Query::of(uri);
        query.0.retain(|(name, _)| name != b"api_key" && name != b"auth_token");
        let here =
            if query.0.is_empty() { uri.path().to_owned() } else { format!("{}?{}", uri.path(), query.encoded()) };
        let here = if here.len() <= LONGEST_WAY_BACK { here } else { "/".to_owned() };
        Self { app, client, actor, headers: headers.clone(), query, here }
    }

    async fn identify(app: &App, client: &Client, headers: &HeaderMap, uri: &Uri) -> Result<Self, Problem> {
        let actor = match Presented::in_cookie(headers).unwrap_or(Presented::Nothing).identify(app, client).await {
            Ok(identity) => Some(identity.actor),
            Err(problem) if problem.status == StatusCode::UNAUTHORIZED => None,
            Err(problem) => return Err(problem),
        };
        Ok(Self::new(app.clone(), client.clone(), actor, headers, uri))
    }

    /// The visitor, who may be anonymous.
    pub fn actor(&self) -> Result<&Actor, Problem> {
        self.actor.as_ref().ok_or_else(Problem::sign_in)
    }

    pub fn user(&self) -> Result<&Actor, Problem> {
        self.actor.as_ref().filter(|actor| !actor.is_anonymous()).ok_or_else(Problem::sign_in)
    }

    pub fn admin(&self) -> Result<&Actor, Problem> {
        let user = self.user()?;
        Ok(user.require_admin().map(|()| user)?)
    }

    pub fn session(&self) -> Session {
        self.app.yard.session()
    }

    pub fn may_call(&self, method: &str) -> bool {
        self.user().is_ok_and(|user| crate::rpc::is_open_to(method, user, self.app.dialect))
    }

    /// The token that forms must send back. It is bound to a cookie, or to the user that a proxy names.
    pub fn csrf_for(&self, cookie: Option<&str>) -> Option<String> {
        let vault = &self.app.yard.vault;
        match &self.client.vouched {
            Some(user) => Some(vault.digest("csrf behind a proxy", user)),
            None => cookie.map(|secret| vault.digest("csrf", secret)),
        }
    }

    /// Reads a form whose token is bound to `cookie`.
    pub async fn read_form(&self, content: Body, cookie: &str) -> Result<Query, Problem> {
        let bytes = body::read(&self.app, &self.headers, content, body::MOST_CALL_BYTES).await?;
        let form = Query::parse(&String::from_utf8_lossy(&bytes));
        self.check_csrf(cookie, &form).map(|()| form)
    }

    fn check_csrf(&self, cookie: &str, form: &Query) -> Result<(), Problem> {
        // Digests of both are compared, so that the time taken tells nothing.
        let blind = |token: Option<String>| token.map(|token| self.app.yard.vault.digest("csrf", &token));
        let expected = blind(self.csrf_for(url::cookie(&self.headers, cookie)));
        let is_foreign = self.headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site");
        match expected.is_some() && expected == blind(form.get("csrf")) && !is_foreign {
            true => Ok(()),
            false => Err(Problem::new(
                StatusCode::FORBIDDEN,
                "This form has expired. Go back, reload the page and try again.",
            )),
        }
    }

    pub async fn frame(&self, section: &'static str) -> Frame {
        let user = self.user().ok();
        let queue = if user.is_some() { Overview::take(&mut self.session()).await.ok() } else { None };
        let ailments = match queue.as_ref().filter(|_| user.is_some_and(|user| user.admin)) {
            Some(queue) => ailments::list(&self.app.yard, queue).await,
            None => Vec::new(),
        };
        let notice = url::cookie(&self.headers, NOTICE).map(|text| percent_decode_str(text).decode_utf8_lossy());
        Frame {
            prefix: self.app.yard.settings.url_prefix.clone(),
            section,
            user: user.map(|user| user.name.clone()),
            is_admin: user.is_some_and(|user| user.admin),
            csrf: self.csrf_for(url::cookie(&self.headers, Presented::COOKIE)).unwrap_or_default(),
            here: self.here.clone(),
            notice: notice.and_then(|text| text.split_at_checked(1).map(|(sign, text)| (sign == "+", text.to_owned()))),
            ailments,
            stranded: queue.filter(Overview::is_stranded).map(|queue| queue.waiting),
        }
    }

    pub fn render(&self, page: &impl Template) -> Result<Response, Problem> {
        let html = page.render().map_err(Error::internal)?;
        let headers = [
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::CACHE_CONTROL, "no-store"),
            (header::REFERRER_POLICY, "same-origin"),
        ];
        let mut response = (headers, Html(html)).into_response();
        // A page that only refreshes its live parts must leave the notice for the next one.
        if url::cookie(&self.headers, NOTICE).is_some() && !self.headers.contains_key("x-live") {
            self.set_cookie(&mut response, NOTICE, "", Duration::ZERO);
        }
        Ok(response)
    }

    pub fn set_cookie(&self, response: &mut Response, name: &str, value: &str, lifetime: Duration) {
        let path = Some(self.app.yard.settings.url_prefix.as_str()).filter(|prefix| !prefix.is_empty()).unwrap_or("/");
        let secure = if self.client.is_https() { "; Secure" } else { "" };
        let cookie =
            format!("{name}={value}; Path={path}; Max-Age={}; HttpOnly; SameSite=Lax{secure}", lifetime.as_secs());
        if let Ok(cookie) = HeaderValue::from_str(&cookie) {
            response.headers_mut().append(header::SET_COOKIE, cookie);
        }
    }

    /// The address of one of our own pages; of the first page if `path` is anything else.
    pub fn own_address(&self, path: &str) -> String {
        let is_ours = path.starts_with('/')
            && !path.starts_with("//")
            && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
        format!("{}{}", self.app.yard.settings.url_prefix, if is_ours { path } else { "/" })
    }

    pub fn redirect(&self, path: &str, notice: Option<Result<&str, &str>>) -> Response {
        let mut response = Redirect::to(&self.own_address(path)).into_response();
        if let Some(notice) = notice {
            let text = notice.map_or_else(|bad| format!("-{bad}"), |good| format!("+{good}"));
            self.set_cookie(&mut response, NOTICE, &url::encode(shorten(&text, 300)), Duration::from_secs(60));
        }
        response
    }

    /// Turns a page's problem into a way to sign in, or into a page that explains it.
    pub async fn respond(&self, page: impl Future<Output = Result<Response, Problem>>) -> Response {
        let problem = match page.await {
            Ok(response) => return response,
            Err(problem) => problem,
        };
        if problem.status == StatusCode::UNAUTHORIZED {
            let came_from = Some(self.here.as_str())
                .filter(|here| !here.starts_with("/_admin/do/") && *here != "/_admin/logout")
                .unwrap_or("/");
            return self.redirect(&format!("/_admin/login?came_from={}", url::encode(came_from)), None);
        }
        (problem.status, self.render(&ProblemPage { frame: self.frame("").await, problem: &problem })).into_response()
    }
}

#[derive(Template)]
#[template(path = "problem.html")]
struct ProblemPage<'a> {
    frame: Frame,
    problem: &'a Problem,
}

/// Shows a browser the problem of a request that was not for one of the console's own routes.
pub async fn explain(app: &App, client: &Client, headers: &HeaderMap, uri: &Uri, problem: Problem) -> Response {
    match Viewer::identify(app, client, headers, uri).await {
        Ok(viewer) if !headers.contains_key(header::AUTHORIZATION) => viewer.respond(async { Err(problem) }).await,
        _ => problem.into_response(),
    }
}
