//! The signatures of webhooks, in the forms of Standard Webhooks, GitHub and Gitea.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, Mac};
use sha1::Sha1;
use sha2::Sha256;

use crate::secrets::Secret;
use crate::{Error, Result};

const PREFIX: &str = "whsec_";

pub fn new_secret() -> Secret {
    Secret::new(format!("{PREFIX}{}", STANDARD.encode(rand::random::<[u8; 30]>())))
}

/// Signs one body, which may come in pieces.
#[derive(Clone)]
pub struct Signer {
    sha256: Hmac<Sha256>,
    sha1: Hmac<Sha1>,
    standard: Hmac<Sha256>,
}

pub struct Signatures {
    /// In hexadecimal, with the secret's text as the key.
    pub sha256: String,
    pub sha1: String,
    /// For the header `webhook-signature`.
    pub standard: String,
}

impl Signer {
    /// `id` and `timestamp` are the values of the headers `webhook-id` and `webhook-timestamp`.
    pub fn new(secret: &Secret, id: &str, timestamp: &str) -> Result<Self> {
        let text = secret.expose();
        let key = STANDARD.decode(text.trim_start_matches(PREFIX)).map_err(Error::internal)?;
        Ok(Self {
            sha256: Hmac::new_from_slice(text.as_bytes()).map_err(Error::internal)?,
            sha1: Hmac::new_from_slice(text.as_bytes()).map_err(Error::internal)?,
            standard: Hmac::<Sha256>::new_from_slice(&key)
                .map_err(Error::internal)?
                .chain_update(format!("{id}.{timestamp}.")),
        })
    }

    pub fn add(&mut self, piece: &[u8]) {
        self.sha256.update(piece);
        self.sha1.update(piece);
        self.standard.update(piece);
    }

    pub fn finish(self) -> Signatures {
        Signatures {
            sha256: hex::encode(self.sha256.finalize().into_bytes()),
            sha1: hex::encode(self.sha1.finalize().into_bytes()),
            standard: format!("v1,{}", STANDARD.encode(self.standard.finalize().into_bytes())),
        }
    }
}
