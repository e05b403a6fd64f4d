//! Password hashes: Argon2id, and bcrypt for accounts that came from Kallithea.

use std::fmt;

use argon2::password_hash::SaltString;
use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use repoyard_base::secrets::Secret;
use repoyard_base::{Error, Result, blocking};
use repoyard_store::db::{Cell, Column, Param, ToParam};
use tokio::sync::{Semaphore, SemaphorePermit};

const MAX_PASSWORD_BYTES: usize = 1024;

/// Each hash takes 19 MB and a core, so few run at once.
static HASHERS: Semaphore = Semaphore::const_new(2);

#[derive(Clone, PartialEq, Eq)]
pub struct PasswordHash(pub(crate) String);

/// The right to compute one hash.
pub(super) struct Turn(#[expect(dead_code, reason = "held until the hash is done")] SemaphorePermit<'static>);

pub(super) async fn turn() -> Result<Turn> {
    HASHERS.acquire().await.map(Turn).map_err(Error::internal)
}

impl PasswordHash {
    /// Hashes the value of `argument`. This is slow: do it before taking the write lock.
    pub async fn new(argument: &str, password: &str) -> Result<Self> {
        if password.is_empty() || password.len() > MAX_PASSWORD_BYTES {
            return Err(Error::invalid(argument, format!("it must have 1 to {MAX_PASSWORD_BYTES} bytes")));
        }
        let turn = turn().await?;
        let password = Secret::new(password);
        blocking(move || {
            let _turn = turn;
            hash(&password)
        })
        .await
    }

    pub(super) fn is_outdated(&self) -> bool {
        !self.0.starts_with("$argon2id$")
    }
}

fn hash(password: &Secret) -> Result<PasswordHash> {
    let failed = |error: argon2::password_hash::Error| Error::Internal(error.to_string());
    let salt = SaltString::encode_b64(&rand::random::<[u8; 16]>()).map_err(failed)?;
    Ok(PasswordHash(Argon2::default().hash_password(password.expose().as_bytes(), &salt).map_err(failed)?.to_string()))
}

/// Takes as long without a hash as with one, so that timing does not tell who has an account.
pub(super) async fn verify(turn: Turn, stored: Option<PasswordHash>, password: &str) -> Result<bool> {
    let password = Secret::new(password);
    blocking(move || {
        let _turn = turn;
        let bytes = password.expose().as_bytes();
        Ok(match stored {
            None => hash(&password).map(|_| false)?,
            Some(stored) if stored.is_outdated() => bcrypt::verify(bytes, &stored.0).unwrap_or(false),
            Some(stored) => argon2::PasswordHash::new(&stored.0)
                .is_ok_and(|stored| Argon2::default().verify_password(bytes, &stored).is_ok()),
        })
    })
    .await
}

impl fmt::Debug for PasswordHash {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("***")
    }
}

impl ToParam for PasswordHash {
    const NULL: Param = Param::Text(None);
    fn to_param(&self) -> Param {
        self.0.to_param()
    }
}

impl Column for PasswordHash {
    fn get(cell: Cell) -> Result<Option<Self>> {
        Ok(cell.text()?.map(Self))
    }
}
