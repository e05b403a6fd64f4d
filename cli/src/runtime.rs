//! What a process sets up around its async work: limits, logging and signals.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use repoyard_base::settings::Settings;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    limit_allocator();
    // Our dependencies bring two, and rustls panics rather than choose.
    tokio_rustls::rustls::crypto::aws_lc_rs::default_provider().install_default().ok();
    // Every transfer takes several descriptors, and the usual soft limit is only 1,024.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        setrlimit(Resource::RLIMIT_NOFILE, most.min(65_536), most).ok();
    }
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().max_blocking_threads(128).build()?;
    let result = runtime.block_on(async {
        let result = work.await;
        // Staging folders are removed in the background.
        tokio::time::sleep(Duration::from_millis(20)).await;
        result
    });
    runtime.shutdown_timeout(Duration::from_secs(2));
    result
}

/// Left alone, glibc keeps an arena per thread, and each would hold on to a password hash's 19 MB.
#[expect(unsafe_code)]
fn limit_allocator() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt only sets parameters, and no other thread runs yet.
    unsafe {
        use nix::libc::{M_ARENA_MAX, M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, mallopt};
        mallopt(M_ARENA_MAX, std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 16) as i32));
        mallopt(M_MMAP_THRESHOLD, 2 << 20);
        mallopt(M_TRIM_THRESHOLD, 2 << 20);
    }
}

pub fn start_logging(settings: &Settings) {
    // Libraries stay quiet at every level, since their lines could hold queries with secrets.
    let filter = Targets::new().with_target("repoyard", settings.log_level).with_default(Level::ERROR);
    let format =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let format = match settings.log_json {
        true => format.json().flatten_event(true).with_span_list(false).boxed(),
        false => format.with_ansi(std::io::stderr().is_terminal()).boxed(),
    };
    tracing_subscriber::registry().with(format).with(filter).init();
}

/// The first SIGTERM or SIGINT cancels the token, and the second ends the process at once.
pub fn stop_on_signal() -> Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if token.is_cancelled() {
                std::process::exit(1);
            }
            tracing::info!("draining; signal again to stop at once");
            token.cancel();
        }
    });
    Ok(stop)
}
