//! The counters of this process.

use std::time::Duration;

use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry};

pub struct Meters {
    pub registry: Registry,
    calls: IntCounterVec,
    latency: HistogramVec,
}

impl Meters {
    pub fn new() -> prometheus::Result<Self> {
        let calls = IntCounterVec::new(
            Opts::new("repoyard_api_calls_total", "API calls, by method and outcome"),
            &["method", "outcome"],
        )?;
        let buckets = vec![0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 10.0];
        let latency =
            HistogramOpts::new("repoyard_api_call_duration_seconds", "Time to answer an API call").buckets(buckets);
        let latency = HistogramVec::new(latency, &["method"])?;
        let registry = Registry::new();
        registry.register(Box::new(calls.clone()))?;
        registry.register(Box::new(latency.clone()))?;
        Ok(Self { registry, calls, latency })
    }

    /// Both labels come from fixed sets, so callers cannot grow the metrics.
    pub fn count_call(&self, method: &'static str, outcome: &str, took: Duration) {
        self.calls.with_label_values(&[method, outcome]).inc();
        self.latency.with_label_values(&[method]).observe(took.as_secs_f64());
    }
}
