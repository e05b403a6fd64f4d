//! Opening an installation, and setting it up the first time.

use crate::{Conventions, kinds};
use repoyard_base::Result;
use repoyard_base::secrets::Secret;
use repoyard_base::settings::Settings;

use crate::{Precedence, Yard, accounts};

pub struct OpenOptions {
    pub precedence: Precedence,
    pub conventions: Conventions,
    /// Whether to make the first admin and mark the root, if that has not happened yet.
    pub set_up: bool,
}

impl Yard {
    /// Opens the installation. The second value is the admin's key, if this call generated it.
    pub async fn open(settings: Settings, options: OpenOptions) -> Result<(Self, Option<Secret>)> {
        let yard = Self::connect(settings, options.precedence, options.conventions, kinds::when_unfinished).await?;
        let admin_key = if options.set_up { yard.set_up().await? } else { None };
        Ok((yard, admin_key))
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
}
