//! What ties a database to its root, its queue and its secret key.

use repoyard_base::secrets::{self, Vault};
use repoyard_base::settings::Settings;
use repoyard_base::{Error, Result, blocking};

use crate::db::{Db, failed};

/// Reads the installation's id and checks the secret key, making both at the first start.
pub async fn identify(db: &Db, settings: &Settings) -> Result<(String, Vault)> {
    let mut transaction = db.pool.begin().await.map_err(failed)?;
    // A write comes first, so that of two processes that start together one waits for the other.
    let claim = "UPDATE installation SET uid = COALESCE(uid, $1) RETURNING uid, secret_check";
    let new_uid = hex::encode(rand::random::<[u8; 8]>());
    let (uid, check): (String, Option<String>) =
        sqlx::query_as(claim).bind(new_uid).fetch_one(&mut *transaction).await.map_err(failed)?;

    let given = settings.secret_key.clone();
    let file = settings.secret_key_file();
    let is_first = check.is_none();
    let key = blocking(move || match given.map_or_else(|| secrets::read_key_file(&file), |key| Ok(Some(key)))? {
        Some(key) => Ok(key),
        None if is_first => secrets::create_key_file(&file),
        None => {
            Err(Error::Setup(format!("this database needs its `secret_key`: set it, or restore {}", file.display())))
        }
    });
    let vault = Vault::new(&key.await?);
    let expected = vault.digest("secret check", &uid);
    if check.is_some_and(|check| check != expected) {
        return Err(Error::Setup(
            "`secret_key` is not the one that this database's secrets are encrypted with".to_owned(),
        ));
    }
    sqlx::query("UPDATE installation SET secret_check = $1")
        .bind(expected)
        .execute(&mut *transaction)
        .await
        .map_err(failed)?;
    transaction.commit().await.map_err(failed)?;
    Ok((uid, vault))
}
