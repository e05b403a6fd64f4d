//! Accepts connections, and closes those that get nowhere.

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use hyper::Request;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use nix::sys::socket::{setsockopt, sockopt};
use repoyard_base::{IoContext, Result};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Clients that reuse a connection would otherwise often meet its closing.
const LEAST_IDLE_LIMIT: Duration = Duration::from_secs(10);

/// A bound port.
pub struct Listener(TcpListener);

impl Listener {
    pub async fn bind(address: SocketAddr, setting: &str) -> Result<Self> {
        TcpListener::bind(address).await.map(Self).doing(&format!("listen on {address} (the setting `{setting}`)"))
    }

    pub fn address(&self) -> Result<SocketAddr> {
        self.0.local_addr().doing("read the listening address")
    }

    /// Serves until `stop`, and then until the open requests have ended.
    pub async fn serve(self, routes: Router, stall_limit: Duration, stop: CancellationToken) {
        let connections = TaskTracker::new();
        while let Some(accepted) = stop.run_until_cancelled(self.0.accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    drop(connections.spawn(converse(stream, peer, routes.clone(), stall_limit, stop.clone())))
                }
                Err(error) => {
                    // Most likely there are no descriptors left, and some will be freed.
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
        drop(self);
        connections.close();
        connections.wait().await;
    }
}

async fn converse(stream: TcpStream, peer: SocketAddr, routes: Router, stall_limit: Duration, stop: CancellationToken) {
    stream.set_nodelay(true).ok();
    // The kernel then drops a client that takes none of its reply for so long.
    let unread_limit = i32::try_from(5 * stall_limit.as_millis()).unwrap_or(i32::MAX);
    setsockopt(&stream, sockopt::TcpUserTimeout, &unread_limit.unsigned_abs()).ok();

    let routes = TowerToHyperService::new(routes);
    let service = service_fn(move |mut request: Request<_>| {
        request.extensions_mut().insert(ConnectInfo(peer));
        routes.call(request)
    });
    let mut protocol = http1::Builder::new();
    // This also covers the wait for the next request.
    protocol.timer(TokioTimer::new()).header_read_timeout(stall_limit.max(LEAST_IDLE_LIMIT));
    let mut connection = std::pin::pin!(protocol.serve_connection(TokioIo::new(stream), service));
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        connection.await.ok();
    }
}
