//! Clone, pull and push through the system's `sshd`.
//!
//! A session is turned into the requests that an HTTP client would have made, and these take the same route. So every
//! check, and all that a push sets off, exists once.

mod command;
mod git;
mod hg;
pub mod link;
mod pack;
mod peer;
mod requests;

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::http::Method;
use nix::unistd::{Uid, User};
use repoyard_base::settings::Settings;
use repoyard_base::{Error, IoContext, Result};
use repoyard_domain::accounts::public_key::PublicKey;
use repoyard_domain::accounts::ssh_keys;
use tokio::net::{UnixListener, UnixStream};
use tracing::Instrument;

use self::command::Program;
use self::link::{Login, Wish};
use self::peer::{Ears, Mouth};
use self::requests::Requests;
use crate::http::Problem;
use crate::state::App;

const MOST_WISH_BYTES: usize = 64 << 10;

pub(crate) struct Door {
    listener: Option<UnixListener>,
    /// These are believed when they say whose key it was.
    accounts: Vec<u32>,
    /// Where this process takes HTTP.
    listening: SocketAddr,
}

impl Door {
    pub fn open(settings: &Settings, listening: SocketAddr) -> Result<Self> {
        let mut accounts = vec![0, Uid::effective().as_raw()];
        if let Some(name) = &settings.ssh_account {
            let unknown = || Error::Setup(format!("bad setting `ssh_account`: this machine has no account `{name}`"));
            accounts.push(User::from_name(name).ok().flatten().ok_or_else(unknown)?.uid.as_raw());
        }
        let bind = |address| std::os::unix::net::UnixListener::bind_addr(&address).ok();
        let listen = |socket: std::os::unix::net::UnixListener| {
            socket.set_nonblocking(true)?;
            UnixListener::from_std(socket)
        };
        let listener = link::addresses(&settings.data_dir).find_map(bind).map(listen).transpose();
        Ok(Self { listener: listener.doing("listen for SSH sessions")?, accounts, listening })
    }

    pub async fn serve(self, app: App) {
        let Some(listener) = self.listener else { return tracing::warn!("this process cannot take SSH sessions") };
        while let Some(accepted) = app.stop.run_until_cancelled(listener.accept()).await {
            let Ok((stream, _)) = accepted else {
                // Out of descriptors, most likely.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let is_believed = stream.peer_cred().is_ok_and(|peer| self.accounts.contains(&peer.uid()));
            let span = tracing::info_span!("request", request_id = %format!("{:016x}", rand::random::<u64>()));
            app.tasks.spawn(attend(app.clone(), stream, is_believed, self.listening).instrument(span));
        }
    }
}

async fn attend(app: App, stream: UnixStream, is_believed: bool, listening: SocketAddr) {
    let (mut ears, mut mouth) = peer::split(stream, app.yard.settings.stall_limit);
    let talk = async {
        mouth.greet().await?;
        if !is_believed {
            return Err(Error::Forbidden(
                "This account may not reach Repoyard; see the setting `ssh_account`".to_owned(),
            )
            .into());
        }
        let wish = ears.line(MOST_WISH_BYTES).await?.unwrap_or_default();
        match serde_json::from_str(&wish).map_err(|cause| Error::invalid("request", cause))? {
            Wish::FindKey { key } => Ok(find_key(&app, &key, &mut mouth).await?),
            Wish::Serve(login) => serve(&app, login, listening, &mut ears, &mut mouth).await,
        }
    };
    let failure = talk.await.err().map(|problem| problem.message);
    mouth.end(failure).await.ok();
}

async fn find_key(app: &App, offered: &str, mouth: &mut Mouth) -> Result<()> {
    let Ok(key) = PublicKey::parse(offered) else { return Ok(()) };
    match ssh_keys::find(&mut app.yard.session(), &key).await? {
        Some(id) => mouth.say(id.to_string().as_bytes()).await,
        None => Ok(()),
    }
}

async fn serve(
    app: &App,
    login: Login,
    listening: SocketAddr,
    ears: &mut Ears,
    mouth: &mut Mouth,
) -> Result<(), Problem> {
    let started = Instant::now();
    let serve = async {
        let (program, path) = command::parse(&login.command)?;
        let requests = Requests::new(app, &login, &path, listening);
        match program {
            Program::GitFetch if login.git_protocol.split(':').any(|part| part == "version=2") => {
                git::fetch(&requests, ears, mouth).await
            }
            Program::GitFetch => git::fetch_in_dialogue(&requests, ears, mouth).await,
            Program::GitPush => git::push(&requests, ears, mouth).await,
            Program::Hg => hg::serve(&requests, ears, mouth).await,
            Program::LfsAuthenticate(operation) => {
                require_known_address(&app.yard.settings, listening.ip(), login.ip)?;
                let request = requests.to(Method::POST, &format!("/info/lfs/authenticate/{operation}"));
                Ok(requests::relay(requests.make(request, Body::empty()).await?, 0, mouth).await?)
            }
        }
    };
    let served = serve.await;
    let status = served.as_ref().map_or_else(|problem| problem.status.as_u16(), |()| 200);
    let ms = started.elapsed().as_millis() as u64;
    let command = repoyard_base::text::shorten(&login.command, 300);
    tracing::info!(ip = %login.ip, status, ssh_key = login.key_id, ms, "SSH {}", command.escape_debug());
    served
}

/// Git LFS goes on over HTTP, and a session does not tell at which address a client reaches that.
fn require_known_address(settings: &Settings, listening: IpAddr, client: IpAddr) -> Result<()> {
    let is_reachable = client.is_loopback() || !(listening.is_loopback() || listening.is_unspecified());
    if settings.public_origin.is_some() || is_reachable {
        return Ok(());
    }
    Err(Error::Setup("Git LFS over SSH needs the server's setting `public_url`".to_owned()))
}
