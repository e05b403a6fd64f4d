//! An open installation: its settings, database, repository root and queue.

use std::ops::Deref;
use std::sync::Arc;

use crate::access::Precedence;
use crate::accounts::{self, auth::Authenticator};
use crate::db::Db;
use crate::queue::Queue;
use crate::secrets::{self, Secret, Vault};
use crate::settings::Settings;
use crate::storage::Storage;
use crate::vcs::Tools;
use crate::{Error, Result, Session, blocking};

#[derive(Clone)]
pub struct Yard(Arc<Parts>);

pub struct Parts {
    pub settings: Settings,
    pub db: Db,
    pub vault: Vault,
    pub storage: Storage,
    pub queue: Queue,
    pub tools: Tools,
    pub precedence: Precedence,
    pub(crate) authenticator: Authenticator,
}

impl Deref for Yard {
    type Target = Parts;
    fn deref(&self) -> &Parts {
        &self.0
    }
}

pub struct OpenOptions {
    pub precedence: Precedence,
    /// Whether to make the first admin and mark the root, if that has not happened yet.
    pub set_up: bool,
}

impl Yard {
    /// Opens the installation. The second value is the admin's key, if this call generated it.
    pub async fn open(settings: Settings, options: OpenOptions) -> Result<(Self, Option<Secret>)> {
        let db = Db::open(&settings).await?;
        let (uid, vault) = identify(&db, &settings).await?;
        let storage = Storage::new(settings.repo_root.clone(), uid.clone());
        let yard = Self(Arc::new(Parts {
            queue: Queue::new(settings.redis_url.as_ref(), &uid)?,
            tools: Tools::new(storage.clone()),
            precedence: options.precedence,
            authenticator: Authenticator::default(),
            settings,
            db,
            vault,
            storage,
        }));
        let admin_key = if options.set_up { yard.set_up().await? } else { None };
        Ok((yard, admin_key))
    }

    pub fn session(&self) -> Session {
        self.session_on(self.db.clone())
    }

    pub(crate) fn session_on(&self, db: Db) -> Session {
        Session::new(self.clone(), db)
    }

    async fn set_up(&self) -> Result<Option<Secret>> {
        let mut session = self.session();
        session.begin().await?;
        if !session.one::<bool>("SELECT root_marked FROM installation", vec![]).await? {
            self.mark_root(&mut session).await?;
        }
        let admin_key = accounts::first_start::create_accounts(&mut session).await?;
        match self.storage.check().await {
            Ok(()) => session.repair_moves().await?,
            Err(error) => tracing::error!("{error}"),
        }
        session.commit().await?;
        Ok(admin_key)
    }

    pub(crate) async fn mark_root(&self, session: &mut Session) -> Result<()> {
        self.storage.mark().await?;
        session.record("UPDATE installation SET root_marked = 1", vec![]).await.map(drop)
    }

    /// Whether every part that requests depend on answers, and a line of JSON that says which does not.
    pub async fn readiness(&self) -> (bool, String) {
        let database = async {
            let answer = tokio::time::timeout(std::time::Duration::from_secs(2), self.db.version()).await;
            answer.map_err(|_| Error::Setup("the database does not answer".to_owned()))?.map(drop)
        };
        let (database, queue, storage) = tokio::join!(database, self.queue.check(), self.storage.check());
        let is_ready = database.is_ok() && queue.is_ok() && storage.is_ok();
        let word = |check: Result<()>| check.map_or_else(|error| error.to_string(), |()| "ok".to_owned());
        let report = serde_json::json!({"database": word(database), "queue": word(queue), "storage": word(storage)});
        (is_ready, format!("{report}\n"))
    }
}

/// Reads the installation's id and checks the secret key, making both at the first start.
async fn identify(db: &Db, settings: &Settings) -> Result<(String, Vault)> {
    let mut transaction = db.pool.begin().await?;
    // A write comes first, so that of two processes that start together one waits for the other.
    let claim = "UPDATE installation SET uid = COALESCE(uid, $1) RETURNING uid, secret_check";
    let new_uid = hex::encode(rand::random::<[u8; 8]>());
    let (uid, check): (String, Option<String>) =
        sqlx::query_as(claim).bind(new_uid).fetch_one(&mut *transaction).await?;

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
    sqlx::query("UPDATE installation SET secret_check = $1").bind(expected).execute(&mut *transaction).await?;
    transaction.commit().await?;
    Ok((uid, vault))
}
