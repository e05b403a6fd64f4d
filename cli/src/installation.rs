//! Opening the installation for a command that works on it directly.

use repoyard_base::settings::Settings;
use repoyard_base::{Error, Result};
use repoyard_domain::{OpenOptions, Yard};

pub async fn open(settings: Settings) -> Result<Yard> {
    let dialect = repoyard_api::check_settings(&settings)?;
    let options = OpenOptions { precedence: dialect.precedence, conventions: dialect.conventions, set_up: false };
    Ok(Yard::open(settings, options).await?.0)
}

/// Run from the wrong folder, a command must not start a second, empty installation there.
pub async fn open_existing(settings: Settings) -> Result<Yard> {
    if settings.database_url.is_none() && !settings.sqlite_file().exists() {
        let place = settings.data_dir.display();
        return Err(Error::Setup(format!(
            "there is no installation in {place}; run this in the server's folder, or give --config"
        )));
    }
    open(settings).await
}
