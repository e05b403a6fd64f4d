//! How the commands that `sshd` runs reach an API process on the same machine.
//!
//! Each process listens on an abstract Unix socket, so there is no file to clean up after a crash. Such a socket has no
//! permissions, and so each side checks the other's account.
//!
//! The server sends [`GREETING`]. The command sends a [`Wish`] as one line of JSON, and then the client's input. The
//! server answers in frames of a [`Channel`], four bytes of length, and the content.

use std::net::IpAddr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::SocketAddr;
use std::path::Path;

use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};

pub const GREETING: u8 = b'1';
/// So many API processes of one installation on one machine can be reached.
const PLACES: usize = 16;

#[derive(Serialize, Deserialize)]
pub enum Wish {
    /// The output is the key's id, or nothing.
    FindKey {
        key: String,
    },
    Serve(Login),
}

#[derive(Serialize, Deserialize)]
pub struct Login {
    pub key_id: i64,
    pub ip: IpAddr,
    pub command: String,
    pub git_protocol: String,
}

pub struct Channel;

impl Channel {
    pub const OUTPUT: u8 = 1;
    pub const ERRORS: u8 = 2;
    /// Its one byte is the exit status.
    pub const EXIT: u8 = 3;
}

pub fn addresses(data_dir: &Path) -> impl Iterator<Item = SocketAddr> + use<> {
    let folder = data_dir.canonicalize().unwrap_or_else(|_| data_dir.to_owned());
    let site = u128::from_be_bytes(Md5::digest(folder.as_os_str().as_bytes()).into());
    (0..PLACES).filter_map(move |place| SocketAddr::from_abstract_name(format!("repoyard/{site:x}/{place}")).ok())
}
