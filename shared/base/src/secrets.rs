//! Encryption at rest and keyed digests, both derived from the `secret_key` setting.

use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::{fmt, fs};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use chacha20poly1305::aead::Aead;
use chacha20poly1305::{KeyInit, XChaCha20Poly1305, XNonce};
use hmac::{Hmac, Mac};
use rand::distr::{Alphanumeric, SampleString};
use sha2::{Digest, Sha256};

use crate::{Error, IoContext, Result};

const NONCE_BYTES: usize = 24;

/// Text that must not reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    /// 40 random letters and digits.
    pub fn generate() -> Self {
        Self(Alphanumeric.sample_string(&mut rand::rng(), 40))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("***")
    }
}

pub struct Vault {
    cipher: XChaCha20Poly1305,
    mac: Hmac<Sha256>,
}

impl Vault {
    pub fn new(secret_key: &Secret) -> Self {
        let derive = |purpose: &str| Sha256::new_with_prefix(purpose).chain_update(secret_key.expose()).finalize();
        let mut mac_key = [0; 64];
        mac_key[..32].copy_from_slice(&derive("repoyard digest\0"));
        Self { cipher: XChaCha20Poly1305::new(&derive("repoyard seal\0")), mac: Mac::new(&mac_key.into()) }
    }

    pub fn seal(&self, text: &str) -> Result<String> {
        let nonce: [u8; NONCE_BYTES] = rand::random();
        let sealed = self.cipher.encrypt(&nonce.into(), text.as_bytes());
        let sealed = sealed.map_err(|_| Error::Internal("a secret is too long to encrypt".to_owned()))?;
        Ok(STANDARD_NO_PAD.encode([nonce.as_slice(), &sealed].concat()))
    }

    pub fn unseal(&self, sealed: &str) -> Result<Secret> {
        let open = || {
            let bytes = STANDARD_NO_PAD.decode(sealed).ok()?;
            let (nonce, body) = bytes.split_first_chunk::<NONCE_BYTES>()?;
            String::from_utf8(self.cipher.decrypt(&XNonce::from(*nonce), body).ok()?).ok()
        };
        open()
            .map(Secret)
            .ok_or_else(|| Error::Setup("a stored secret cannot be read with this `secret_key`".to_owned()))
    }

    /// A digest to look a secret up by, useless to anyone who has only the database.
    pub fn digest(&self, purpose: &str, text: &str) -> String {
        let mac = self.mac.clone().chain_update(purpose).chain_update([0]).chain_update(text);
        hex::encode(mac.finalize().into_bytes())
    }
}

pub fn read_key_file(path: &Path) -> Result<Option<Secret>> {
    match fs::read_to_string(path) {
        Ok(text) => Ok(Some(Secret::new(text.trim()))),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).doing(&format!("read {}", path.display())),
    }
}

/// Generates the key file. The caller holds the database's write lock, so no other process does too.
pub fn create_key_file(path: &Path) -> Result<Secret> {
    let key = Secret::generate();
    let draft = path.with_extension("new");
    let write = || {
        let folder = path.parent().unwrap_or(path);
        crate::files::create_private_dir(folder)?;
        let mut file = fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        writeln!(file, "{}", key.expose())?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        crate::files::sync(folder)
    };
    write().doing(&format!("write {}", path.display()))?;
    Ok(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_key_unseals() {
        let vault = Vault::new(&Secret::new("one"));
        let other = Vault::new(&Secret::new("two"));
        let sealed = vault.seal("hunter2").unwrap();
        assert_eq!(vault.unseal(&sealed).unwrap().expose(), "hunter2");
        assert_ne!(sealed, vault.seal("hunter2").unwrap());
        assert!(other.unseal(&sealed).is_err() && vault.unseal("AA").is_err());
        assert_ne!(vault.digest("key", "x"), other.digest("key", "x"));
    }
}
