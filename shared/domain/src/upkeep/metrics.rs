//! Prometheus metrics. Counters belong to a process; the gauges describe the whole installation.

use prometheus::{IntGauge, IntGaugeVec, Opts, Registry, TextEncoder};
use repoyard_base::clock::Time;
use repoyard_base::{Error, Result};

use crate::hooks::deliveries;
use crate::jobs::State;
use crate::jobs::overview::{self, Overview};
use crate::repos::push_mirrors;
use crate::{Yard, kinds};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The process's own metrics, followed by the installation's as they are now.
pub async fn render(yard: &Yard, own: Option<&Registry>) -> Result<String> {
    let mut session = yard.session();
    let registry = Registry::new();
    let jobs = IntGaugeVec::new(Opts::new("repoyard_jobs", "Jobs on record, by kind and state"), &["kind", "state"])
        .map_err(Error::internal)?;
    for (kind, state) in kinds::METHODS.iter().flat_map(|kind| State::WORDS.iter().map(move |state| (kind, state))) {
        jobs.with_label_values(&[kind, state]).set(0);
    }
    for (kind, state, count) in overview::counts(&mut session).await? {
        jobs.with_label_values(&[kind.as_str(), state.as_str()]).set(count);
    }
    registry.register(Box::new(jobs)).map_err(Error::internal)?;

    let queue = Overview::take(&mut session).await?;
    let oldest = queue.oldest_waiting.map_or(0, |since| Time::now().since(since).as_secs() as i64);
    let failing = session.one("SELECT COUNT(*) FROM repos WHERE pull_failures > 0 AND state = 'ready'", vec![]).await?;
    let gauges = [
        ("repoyard_queue_depth", "Jobs waiting", queue.waiting),
        ("repoyard_oldest_waiting_job_seconds", "Age of the oldest waiting job", oldest),
        ("repoyard_live_workers", "Workers that have been heard from lately", queue.workers),
        ("repoyard_sick_workers", "Live workers that cannot run some or all jobs", queue.sick_workers),
        ("repoyard_failing_mirrors", "Repositories whose last pull failed", failing),
        (
            "repoyard_failing_push_mirrors",
            "Push mirrors whose last push failed",
            push_mirrors::count_failing(&mut session).await?,
        ),
        (
            "repoyard_pending_deliveries",
            "Webhook deliveries that are still being tried",
            deliveries::count_pending(&mut session).await?,
        ),
    ];
    for (name, help, value) in gauges {
        let gauge = IntGauge::new(name, help).map_err(Error::internal)?;
        gauge.set(value);
        registry.register(Box::new(gauge)).map_err(Error::internal)?;
    }
    let families = [own.map(Registry::gather).unwrap_or_default(), registry.gather()].concat();
    TextEncoder::new().encode_to_string(&families).map_err(Error::internal)
}
