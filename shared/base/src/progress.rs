//! How far a piece of work has come.

use tokio::sync::watch;

/// Where running work reports its phase and percentage.
#[derive(Clone, Default)]
pub struct Progress(watch::Sender<(&'static str, Option<i64>)>);

impl Progress {
    pub fn set(&self, phase: &'static str, percent: Option<i64>) {
        self.0.send_replace((phase, percent));
    }

    pub fn get(&self) -> (&'static str, Option<i64>) {
        *self.0.borrow()
    }
}
