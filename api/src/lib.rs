//! Repoyard's HTTP server: JSON-RPC, the REST transfer, clone and push, views and the console. It runs no SQL and no job.

// Each module uses only those before it.
pub mod dialect;

mod state;

mod http;

mod monitoring;
mod pull_hook;
mod rest;
pub mod rpc;
mod views;
mod wire;

mod console;

mod routes;

pub mod ssh;

use std::time::Duration;

use repoyard_base::Result;
use repoyard_base::settings::Settings;
use repoyard_domain::Yard;
use tokio_util::sync::CancellationToken;

use self::dialect::Dialect;
pub use self::http::Listener;
use self::state::App;

/// Checks the settings that only the API understands, and returns the dialect.
pub fn check_settings(settings: &Settings) -> Result<&'static Dialect> {
    views::check_whitelist(&settings.api_access_controllers_whitelist)?;
    Dialect::named(&settings.dialect)
}

/// Serves until `stop`, then gives open requests `drain_seconds` to end.
pub async fn run(listener: Listener, yard: Yard, dialect: &'static Dialect, stop: CancellationToken) -> Result<()> {
    let app = App::new(yard, dialect, stop.clone())?;
    let door = ssh::Door::open(&app.yard.settings, listener.address()?)?;
    tokio::spawn(door.serve(app.clone()));
    let serve = async {
        listener.serve(routes::routes(app.clone()), app.yard.settings.stall_limit, stop).await;
        app.tasks.close();
        app.tasks.wait().await;
    };
    let overdue = async {
        app.drained().await;
        // Callers that were waiting for a job get their answer now.
        tokio::time::sleep(Duration::from_secs(1)).await;
    };
    tokio::select! {
        () = serve => Ok(()),
        () = overdue => Ok(()),
    }
}
