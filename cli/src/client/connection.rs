//! One server, and calls to it.

use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use ureq::Agent;
use ureq::tls::{RootCerts, TlsConfig};

pub struct Connection {
    pub host: String,
    key: String,
    /// The `id` of every call.
    pub id: u16,
    agent: Agent,
}

/// A whole reply, with `id`, `result` and `error`.
pub struct Reply(pub Value);

impl Reply {
    pub fn error(&self) -> Option<&str> {
        self.0["error"].as_str()
    }

    /// The result, or the error with its detail.
    pub fn into_result(mut self) -> Result<Value> {
        match (self.error(), self.0["error_detail"].as_str()) {
            (Some(error), Some(detail)) => bail!("{error} ({detail})"),
            (Some(error), None) => bail!("{error}"),
            (None, _) => Ok(self.0["result"].take()),
        }
    }
}

impl Connection {
    /// Without `patience`, a call may wait for its job for as long as that takes.
    pub fn new(host: &str, key: String, patience: Option<Duration>) -> Self {
        let host = host.trim_end_matches('/').trim_end_matches("/_admin/api");
        let host = if host.contains("://") { host.to_owned() } else { format!("http://{host}") };
        let is_local = ["://localhost", "://127.", "://[::1]"].iter().any(|local| host.contains(local));
        // A redirect is not followed, since it would take the key along.
        let config = Agent::config_builder()
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(patience)
            .timeout_connect(Some(Duration::from_secs(15)));
        let config = config.tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build());
        let agent = if is_local { config.proxy(None) } else { config }.build().into();
        Self { host, key, id: rand::random_range(1..10_000), agent }
    }

    pub fn call(&self, method: &str, arguments: Value) -> Result<Reply> {
        let url = format!("{}/_admin/api", self.host);
        let request = json!({"id": self.id, "api_key": self.key, "method": method, "args": arguments});
        let unreachable = |error: ureq::Error| anyhow!("cannot reach {}: {error}", self.hide_key(&url));
        let mut response =
            self.agent.post(&url).content_type("text/plain").send(request.to_string()).map_err(unreachable)?;
        let body = response.body_mut().with_config().limit(u64::MAX).read_to_vec().map_err(unreachable)?;
        let reply = serde_json::from_str(&self.hide_key(&String::from_utf8_lossy(&body)))
            .ok()
            .filter(|reply: &Value| reply.get("result").is_some());
        reply.map(Reply).ok_or_else(|| {
            anyhow!(
                "{} answered HTTP {}, and not as the API does; check --apihost",
                self.hide_key(&url),
                response.status()
            )
        })
    }

    /// A page that takes the key in its address.
    pub fn view(&self, path: &str) -> Result<String> {
        let url =
            format!("{}/{}", self.host, utf8_percent_encode(path, NON_ALPHANUMERIC).to_string().replace("%2F", "/"));
        let unreachable = |error: ureq::Error| anyhow!("cannot reach {url}: {}", self.hide_key(&error.to_string()));
        let mut response = self.agent.get(&url).query("api_key", &self.key).call().map_err(unreachable)?;
        ensure!(response.status().is_success(), "{url} answered HTTP {}", response.status());
        let body = response.body_mut().with_config().limit(u64::MAX).read_to_vec().map_err(unreachable)?;
        Ok(String::from_utf8_lossy(&body).into_owned())
    }

    /// Replies show an admin their own key, and output ends up in logs.
    pub fn hide_key(&self, text: &str) -> String {
        if self.key.len() < 16 { text.to_owned() } else { text.replace(&self.key, "***") }
    }
}
