//! Webhooks that tell others what happened here, and pull hooks by which others tell us.

pub mod deliveries;
pub mod pull_hooks;
pub mod webhooks;
