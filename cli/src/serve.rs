//! Starts the API, a worker, or both.

use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, bail};
use repoyard_api::Listener;
use repoyard_api::dialect::Dialect;
use repoyard_base::secrets::Secret;
use repoyard_base::settings::Settings;
use repoyard_base::{VERSION, Vcs};
use repoyard_domain::upkeep::sweeper;
use repoyard_domain::{OpenOptions, Yard};
use repoyard_worker::Condition;
use tokio_util::sync::CancellationToken;

use crate::{print, runtime};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Api,
    Worker,
    Both,
}

pub fn run(role: Role, config: Option<&Path>) -> Result<ExitCode> {
    let settings = Settings::load(config)?;
    let dialect = repoyard_api::check_settings(&settings)?;
    if role != Role::Both && settings.redis_url.is_none() {
        bail!(
            "the setting `redis_url` is required for separate API and worker processes; `repoyard serve` runs both without Redis"
        );
    }
    runtime::start_logging(&settings);
    runtime::block_on(serve(role, settings, dialect)).map(|()| ExitCode::SUCCESS)
}

async fn serve(role: Role, settings: Settings, dialect: &'static Dialect) -> Result<()> {
    let stop = runtime::stop_on_signal()?;
    // Binding comes first, so that a taken port fails before the first admin's key is made.
    let listener = if role == Role::Worker { None } else { Some(Listener::bind(settings.listen, "listen").await?) };
    let (yard, admin_key) = Yard::open(
        settings,
        OpenOptions { precedence: dialect.precedence, conventions: dialect.conventions, set_up: true },
    )
    .await?;
    print(&greeting(&yard.settings, listener.as_ref().map(Listener::address).transpose()?, admin_key))?;
    for vcs in [Vcs::Git, Vcs::Hg] {
        if let Err(error) = yard.tools.require(vcs).await {
            tracing::warn!("{error}");
        }
    }

    tokio::spawn(sweeper::run(yard.clone(), stop.clone()));
    let api = async {
        match listener {
            Some(listener) => repoyard_api::run(listener, yard.clone(), dialect, stop.clone()).await,
            None => Ok(()),
        }
    };
    let worker = async {
        if role == Role::Api {
            return Ok(());
        }
        let condition = Arc::new(Condition::examine(&yard).await);
        if let Some(address) = yard.settings.worker_listen {
            let listener = Listener::bind(address, "worker_listen").await?;
            let routes = repoyard_worker::health_routes(condition.clone(), address);
            // It answers for as long as the process lives, also while that drains.
            tokio::spawn(listener.serve(routes, yard.settings.stall_limit, CancellationToken::new()));
        }
        let show_job = Arc::new(move |yard, actor, job| repoyard_api::rpc::show_job(yard, dialect, actor, job));
        repoyard_worker::run(condition, show_job, stop.clone()).await
    };
    tokio::try_join!(api, worker)?;
    // Closing folds SQLite's log into its file, so that a stopped server can be backed up by copying that.
    tokio::time::timeout(std::time::Duration::from_secs(2), yard.db.close()).await.ok();
    Ok(())
}

/// Goes to standard output, apart from the log.
fn greeting(settings: &Settings, address: Option<SocketAddr>, admin_key: Option<Secret>) -> String {
    let mut lines = Vec::new();
    let origin = address.map(|address| {
        if address.ip().is_unspecified() {
            format!("http://localhost:{}", address.port())
        } else {
            format!("http://{address}")
        }
    });
    let url =
        origin.map(|origin| format!("{}{}", settings.public_origin.clone().unwrap_or(origin), settings.url_prefix));
    lines.extend(url.as_ref().map(|url| format!("Repoyard {VERSION} is at {url}/")));
    match &admin_key {
        Some(key) => lines.push(format!("The admin's API key, shown only this once: {}", key.expose())),
        None => lines.extend(
            url.as_ref().map(|_| "If the admin's API key is lost, `repoyard admin-key` makes a new one.".to_owned()),
        ),
    }
    let key = admin_key.as_ref().map_or("KEY", Secret::expose);
    lines.extend(url.map(|url| {
        format!(r#"Try: curl {url}/_admin/api -d '{{"id":1,"api_key":"{key}","method":"get_user","args":{{}}}}'"#)
    }));
    lines.into_iter().map(|line| line + "\n").collect()
}
