//! The server's own SSH key, and the `ssh` command that uses it.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use repoyard_base::secrets::Vault;
use repoyard_base::{Error, Result};

use super::Checked;

const ALGORITHM: &str = "ssh-ed25519";
const COMMENT: &str = "repoyard";
/// Naming one key makes `ssh` forget these.
const USUAL_KEYS: [&str; 3] = ["id_ed25519", "id_ecdsa", "id_rsa"];

/// It follows from the secret key, so every worker has the same one and it needs no backup of its own.
#[derive(Clone)]
pub(super) struct Identity {
    seed: Vec<u8>,
    public: Vec<u8>,
}

/// SSH's encoding: each part after its length.
fn framed(parts: &[&[u8]]) -> Vec<u8> {
    parts.iter().flat_map(|part| [&(part.len() as u32).to_be_bytes(), *part].concat()).collect()
}

impl Identity {
    pub fn derive(vault: &Vault) -> Result<Self> {
        let seed = hex::decode(vault.digest("ssh key", "upstreams")).map_err(Error::internal)?;
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).map_err(Error::internal)?;
        Ok(Self { public: pair.public_key().as_ref().to_vec(), seed })
    }

    fn public_blob(&self) -> Vec<u8> {
        framed(&[ALGORITHM.as_bytes(), &self.public])
    }

    pub fn public_line(&self) -> String {
        format!("{ALGORITHM} {} {COMMENT}", STANDARD.encode(self.public_blob()))
    }

    /// Writes the private key, in the format of OpenSSH's PROTOCOL.key. This blocks.
    pub fn write(&self, file: &Path) -> io::Result<()> {
        let both_halves = [&self.seed[..], &self.public].concat();
        let check_words = [0; 8];
        let mut private =
            [&check_words[..], &self.public_blob(), &framed(&[&both_halves, COMMENT.as_bytes()])].concat();
        private.extend((1..).take(private.len().next_multiple_of(8) - private.len()).map(|number: u8| number));
        let unencrypted = framed(&[b"none", b"none", b""]);
        let one_key = [&1u32.to_be_bytes()[..], &framed(&[&self.public_blob(), &private])].concat();
        let body = STANDARD.encode([&b"openssh-key-v1\0"[..], &unencrypted, &one_key].concat());
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(file)?;
        write!(file, "-----BEGIN OPENSSH PRIVATE KEY-----\n{body}\n-----END OPENSSH PRIVATE KEY-----\n")
    }
}

/// The name under which the host's key is remembered.
pub(super) fn host_alias(checked: &Checked) -> String {
    let host = checked.upstream.host().trim_matches(['[', ']']);
    if checked.upstream.port() == 22 { host.to_owned() } else { format!("[{host}]:{}", checked.upstream.port()) }
}

/// Git and Mercurial give this to a shell. A host's key is noted in `known_hosts` at first sight.
pub(super) fn command(checked: &Checked, key: &Path, known_hosts: &Path) -> String {
    let for_ssh = |path: &Path| {
        let path = path.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"").replace('%', "%%");
        format!("\"{path}\"")
    };
    let mut options = vec![
        "BatchMode=yes".to_owned(),
        "StrictHostKeyChecking=accept-new".to_owned(),
        format!("HostName={}", checked.first_address()),
        format!("HostKeyAlias={}", host_alias(checked)),
        format!("UserKnownHostsFile={} ~/.ssh/known_hosts", for_ssh(known_hosts)),
    ];
    // The user's own come first, since hosts such as GitHub take the first key that they know.
    options.extend(USUAL_KEYS.map(|name| format!("IdentityFile=~/.ssh/{name}")));
    options.push(format!("IdentityFile={}", for_ssh(key)));
    let for_shell = |option: &String| format!(" -o '{}'", option.replace('\'', r"'\''"));
    format!("ssh{}", options.iter().map(for_shell).collect::<String>())
}
