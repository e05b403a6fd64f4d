//! Repoyard's HTTP server: JSON-RPC, the REST transfer, clone and push, views and the console. It runs no SQL and no job.

// Each module uses only those before it.
pub mod dialect;

mod state;

mod http;

mod monitoring;
mod rest;
pub mod rpc;
mod views;
mod wire;

mod console;

mod routes;

use std::net::SocketAddr;
use std::time::Duration;

use axum::serve::ListenerExt;
use repoyard_base::settings::Settings;
use repoyard_base::{IoContext, Result};
use repoyard_domain::Yard;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::dialect::Dialect;
use self::state::App;

/// Checks the settings that only the API understands, and returns the dialect.
pub fn check_settings(settings: &Settings) -> Result<&'static Dialect> {
    views::check_whitelist(&settings.api_access_controllers_whitelist)?;
    Dialect::named(&settings.dialect)
}

/// A bound port. Binding comes first, so that a taken one fails before the first admin's key is made.
pub struct Server(TcpListener);

impl Server {
    pub async fn bind(address: SocketAddr) -> Result<Self> {
        TcpListener::bind(address).await.map(Self).doing(&format!("listen on {address} (the setting `listen`)"))
    }

    pub fn address(&self) -> Result<SocketAddr> {
        self.0.local_addr().doing("read the listening address")
    }

    /// Serves until `stop`, then gives open requests `drain_seconds` to end.
    pub async fn run(self, yard: Yard, dialect: &'static Dialect, stop: CancellationToken) -> Result<()> {
        let app = App::new(yard, dialect, stop.clone())?;
        let listener = self.0.tap_io(|connection| drop(connection.set_nodelay(true)));
        let routes = routes::routes(app.clone()).into_make_service_with_connect_info::<SocketAddr>();
        let serve = async {
            axum::serve(listener, routes).with_graceful_shutdown(stop.cancelled_owned()).await.doing("serve")?;
            app.tasks.close();
            app.tasks.wait().await;
            Ok(())
        };
        let overdue = async {
            app.drained().await;
            // Callers that were waiting for a job get their answer now.
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        tokio::select! {
            served = serve => served,
            () = overdue => Ok(()),
        }
    }
}
