//! What ties a database to its root, its queue and its secret key.

use repoyard_base::secrets::{self, Vault};
use repoyard_base::settings::Settings;
use repoyard_base::{Error, Result, blocking};

use crate::db::{Db, Row, Scope};

const IDENTITY: &str = "SELECT uid, secret_check FROM installation WHERE secret_check IS NOT NULL";

/// Reads the installation's id and checks the secret key, making both at the first start.
pub async fn identify(db: &Db, settings: &Settings) -> Result<(String, Vault)> {
    if let Some(row) = db.read(IDENTITY, &[]).await?.pop() {
        return check(row, settings).await;
    }
    // Of two processes that start together, one waits here for the other.
    let mut transaction = db.begin(Scope::Site).await?;
    if let Some(row) = transaction.run(IDENTITY, &[]).await?.0.pop() {
        transaction.roll_back().await;
        return check(row, settings).await;
    }
    let uid = hex::encode(rand::random::<[u8; 8]>());
    let vault = open_vault(settings, true).await?;
    let values = params![uid, vault.digest("secret check", &uid)];
    transaction.run("UPDATE installation SET uid = $1, secret_check = $2", &values).await?;
    transaction.commit("").await.map(|()| (uid, vault))
}

async fn check(mut row: Row, settings: &Settings) -> Result<(String, Vault)> {
    let (uid, expected): (String, String) = row.take()?;
    let vault = open_vault(settings, false).await?;
    if vault.digest("secret check", &uid) != expected {
        return Err(Error::Setup(
            "`secret_key` is not the one that this database's secrets are encrypted with".to_owned(),
        ));
    }
    Ok((uid, vault))
}

async fn open_vault(settings: &Settings, is_first_start: bool) -> Result<Vault> {
    if let Some(key) = &settings.secret_key {
        return Ok(Vault::new(key));
    }
    let file = settings.secret_key_file();
    let key = blocking(move || match secrets::read_key_file(&file)? {
        Some(key) => Ok(key),
        None if is_first_start => secrets::create_key_file(&file),
        None => {
            Err(Error::Setup(format!("this database needs its `secret_key`: set it, or restore {}", file.display())))
        }
    });
    Ok(Vault::new(&key.await?))
}
