//! Talking to an upstream: the way there, and what its refusals mean.

mod contact;
mod glance;
mod http;
pub(crate) mod lfs;
mod network;
mod refusal;
mod ssh;

pub(crate) use self::contact::{Contact, Refused};
pub(crate) use self::glance::{Question, glance};
pub use self::network::{Checked, Network};

pub use self::http::Answer;

const MOST_REDIRECTS: usize = 10;
