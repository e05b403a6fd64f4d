//! HTTP plumbing that every route uses: bodies, addresses, credentials and errors. It knows no route.

pub mod body;
mod client;
mod credentials;
pub mod json;
mod listener;
mod problem;
pub mod url;
mod visit;

pub use self::client::Client;
pub use self::credentials::Presented;
pub use self::listener::Listener;
pub use self::problem::Problem;
pub use self::visit::Visit;
