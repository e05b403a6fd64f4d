//! The two commands that `sshd` runs. They decide nothing, and only pass words to and from the server.

use std::env;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::net::{IpAddr, Shutdown};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{self, Path};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Uid;
use repoyard_api::ssh::link::{self, Channel, GREETING, Login, Wish};
use repoyard_base::settings::Settings;

use crate::print;

const GREETING_PATIENCE: Duration = Duration::from_secs(3);
const KEY_PATIENCE: Duration = Duration::from_secs(30);
/// The server has its own, shorter limits. This one is for a server that froze.
const SESSION_PATIENCE: Duration = Duration::from_secs(3600);

pub fn authorize(kind: &str, key: &str, config: Option<&Path>) -> Result<ExitCode> {
    let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=-@.".contains(&byte));
    ensure!(is_plain(kind) && is_plain(key), "give the key's type and its Base64, as sshd's %t and %k do");
    let data_dir = Settings::load(config)?.data_dir;
    let server = ask(&data_dir, &Wish::FindKey { key: format!("{kind} {key}") }, KEY_PATIENCE)?;
    let mut id = Vec::new();
    let status = receive(&server, &mut id)?;
    if id.is_empty() {
        return Ok(status);
    }
    let command = forced_command(&String::from_utf8(id)?, &data_dir, config)?;
    print(&format!("restrict,command=\"{}\" {kind} {key}\n", command.replace('"', "\\\"")))
}

/// It names the data folder, since the account that people log in to need not be able to read the settings.
fn forced_command(key_id: &str, data_dir: &Path, config: Option<&Path>) -> Result<String> {
    let mut words = vec![env::current_exe()?];
    if let Some(config) = config {
        words.extend(["--config".into(), path::absolute(config)?]);
    }
    words.extend(["ssh-serve".into(), key_id.into(), "--data-dir".into(), data_dir.to_owned()]);
    let fits = |word: &&str| !word.contains(|character: char| character.is_control() || character == '\\');
    let words: Option<Vec<_>> = words.iter().map(|word| word.to_str().filter(fits)).collect();
    Ok(shlex::try_join(words.context("a path has characters that do not fit into an authorized_keys line")?)?)
}

pub fn serve(key_id: i64, data_dir: &Path) -> Result<ExitCode> {
    let variable = |name| env::var_os(name).unwrap_or_default().to_string_lossy().into_owned();
    let connection = variable("SSH_CONNECTION");
    let address = connection.split([' ', '%']).next().and_then(|address| address.parse().ok());
    let login = Login {
        key_id,
        ip: address.unwrap_or(IpAddr::from([0; 4])),
        command: variable("SSH_ORIGINAL_COMMAND"),
        git_protocol: variable("GIT_PROTOCOL"),
    };
    let server = ask(data_dir, &Wish::Serve(login), SESSION_PATIENCE)?;
    let mut upward = server.try_clone()?;
    std::thread::spawn(move || {
        pass_on(&mut io::stdin(), &mut upward).ok();
        upward.shutdown(Shutdown::Write).ok();
    });
    // The standard handle would hold back what follows a line feed.
    receive(&server, &mut File::from(io::stdout().as_fd().try_clone_to_owned()?))
}

/// Each piece goes on at once, since the other side waits for it.
fn pass_on(from: &mut impl Read, to: &mut impl Write) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            length => to.write_all(&buffer[..length])?,
        }
    }
}

/// Takes the first API process that answers.
fn ask(data_dir: &Path, wish: &Wish, patience: Duration) -> Result<UnixStream> {
    // Anyone can listen under such a name.
    let owner = data_dir.metadata().map_or(0, |folder| folder.uid());
    let believed = [0, Uid::effective().as_raw(), owner];
    let greet = |address| {
        let mut server = UnixStream::connect_addr(&address).ok()?;
        getsockopt(&server, sockopt::PeerCredentials).ok().filter(|peer| believed.contains(&peer.uid()))?;
        server.set_read_timeout(Some(GREETING_PATIENCE)).ok()?;
        let mut greeting = [0];
        server.read_exact(&mut greeting).ok()?;
        (greeting == [GREETING]).then_some(server)
    };
    let Some(mut server) = link::addresses(data_dir).find_map(greet) else {
        bail!("no Repoyard with the `data_dir` {} answers on this machine", data_dir.display());
    };
    server.set_read_timeout(Some(patience))?;
    // If this fails, the server has refused already, and its reason waits to be read.
    server.write_all(format!("{}\n", serde_json::to_string(wish)?).as_bytes()).ok();
    Ok(server)
}

fn receive(server: &UnixStream, output: &mut impl Write) -> Result<ExitCode> {
    let mut server = BufReader::with_capacity(256 << 10, server);
    loop {
        let mut head = [0; 5];
        server.read_exact(&mut head).context("the server went away")?;
        let [channel, length @ ..] = head;
        let mut content = vec![0; u32::from_be_bytes(length) as usize];
        server.read_exact(&mut content).context("the server went away")?;
        match channel {
            Channel::OUTPUT => output.write_all(&content)?,
            Channel::ERRORS => io::stderr().write_all(&content)?,
            _ => return Ok(content.first().copied().unwrap_or(1).into()),
        }
    }
}
