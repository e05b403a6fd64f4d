//! Opening an installation, and setting it up the first time.

use repoyard_base::Result;
use repoyard_base::secrets::Secret;
use repoyard_base::settings::Settings;
use repoyard_store::moves;

use crate::upkeep::age;
use crate::{Conventions, Precedence, Yard, accounts, kinds};

pub struct OpenOptions {
    pub precedence: Precedence,
    pub conventions: Conventions,
    /// Whether to make the first admin and mark the root, if that has not happened yet.
    pub set_up: bool,
}

impl Yard {
    /// Opens the installation. The second value is the admin's key, if this call generated it.
    pub async fn open(settings: Settings, options: OpenOptions) -> Result<(Self, Option<Secret>)> {
        let yard = Self::connect(settings, options.precedence, options.conventions, kinds::KINDS).await?;
        let admin_key = if options.set_up { yard.set_up().await? } else { None };
        Ok((yard, admin_key))
    }

    async fn set_up(&self) -> Result<Option<Secret>> {
        let mut session = self.session();
        let is_set_up = "SELECT 1 FROM installation WHERE root_marked = 1 AND EXISTS (SELECT 1 FROM users)";
        let mut admin_key = None;
        // Only the first start takes a lock, so that no later one waits for anybody.
        if !session.exists(is_set_up, vec![]).await? {
            session.begin().await?;
            if !session.one::<bool>("SELECT root_marked FROM installation", vec![]).await? {
                self.mark_root(&mut session).await?;
            }
            admin_key = accounts::first_start::create_accounts(&mut session).await?;
            session.commit().await?;
        }
        let repair = async {
            age::examine(self).await?;
            moves::sweep(&self.storage, &self.db).await
        };
        if let Err(error) = repair.await {
            tracing::error!("{}", error.detailed());
        }
        Ok(admin_key)
    }
}
