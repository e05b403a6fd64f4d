//! One connection to one server.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ldap3::adapters::{Adapter, EntriesOnly, PagedResults};
use ldap3::{LdapConnAsync, LdapConnSettings};
use repoyard_base::settings::ldap::{Ldap, Scope, Searcher, Server};
use repoyard_base::text::decode_document;
use repoyard_base::{Error, IoContext, Result, blocking};
use rustls_platform_verifier::Verifier;
use tokio::sync::OnceCell;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_util::task::AbortOnDropHandle;

use super::entry::Entry;
use super::within;

const OPENING_PATIENCE: Duration = Duration::from_secs(4);
const ENTRY_PATIENCE: Duration = Duration::from_secs(30);
const PAGE: i32 = 500;
const MOST_ENTRIES: usize = 500_000;
/// The codes with which servers refuse a bind for the account's sake: a wrong password, or a locked or unknown account.
const REFUSALS: [u32; 7] = [19, 32, 34, 48, 49, 50, 53];

pub struct Connection {
    ldap: ldap3::Ldap,
    _driver: AbortOnDropHandle<()>,
}

fn failed(cause: impl ToString) -> Error {
    Error::Setup(cause.to_string())
}

impl Connection {
    /// Connects, and binds as the search account if there is one.
    pub async fn open(settings: &Ldap, server: &Server) -> Result<Self> {
        let mut options = LdapConnSettings::new().set_starttls(server.starts_tls);
        if server.starts_tls || server.url.scheme() == "ldaps" {
            options = options.set_config(tls(settings).await?);
        }
        let open = async {
            let (driver, ldap) = LdapConnAsync::from_url_with_settings(options, &server.url).await.map_err(failed)?;
            // Its failure shows in the operation that was waiting.
            let driver = tokio::spawn(async { driver.drive().await.unwrap_or_default() });
            let mut connection = Self { ldap, _driver: AbortOnDropHandle::new(driver) };
            if let Searcher::Account { dn, password } = &settings.searcher
                && !connection.bind(dn, password.expose()).await?
            {
                return Err(failed("it refuses `ldap_bind_dn` with `ldap_bind_password`"));
            }
            Ok(connection)
        };
        within(OPENING_PATIENCE, open).await
    }

    /// Whether the password is right.
    pub async fn bind(&mut self, dn: &str, password: &str) -> Result<bool> {
        let result = self.ldap.simple_bind(dn, password).await.map_err(failed)?;
        if REFUSALS.contains(&result.rc) {
            return Ok(false);
        }
        result.success().map(|_| true).map_err(failed)
    }

    /// All matching entries. A search that the server cut off is an error. Referrals are not followed.
    pub async fn search(&mut self, base: &str, scope: Scope, filter: &str, wanted: &[&str]) -> Result<Vec<Entry>> {
        let failed = |cause| failed(format!("searching `{base}`: {cause}"));
        let scope = match scope {
            Scope::Base => ldap3::Scope::Base,
            Scope::OneLevel => ldap3::Scope::OneLevel,
            Scope::Subtree => ldap3::Scope::Subtree,
        };
        let wanted: Vec<String> = wanted.iter().map(|name| name.to_string()).collect();
        let adapters: Vec<Box<dyn Adapter<_, _>>> =
            vec![Box::new(EntriesOnly::new()), Box::new(PagedResults::new(PAGE))];
        let ldap = self.ldap.with_timeout(ENTRY_PATIENCE);
        let mut found = ldap.streaming_search_with(adapters, base, scope, filter, wanted).await.map_err(failed)?;
        let mut entries = Vec::new();
        while let Some(entry) = found.next().await.map_err(failed)? {
            entries.push(Entry::parse(entry).ok_or_else(|| self::failed("it sent a malformed entry"))?);
            if entries.len() > MOST_ENTRIES {
                return Err(Error::Limit(format!("more than {MOST_ENTRIES} entries match under `{base}`")));
            }
        }
        found.finish().await.success().map_err(failed)?;
        Ok(entries)
    }

    /// Fetches the rest of a long list, which Active Directory hands out in ranges.
    pub async fn complete(&mut self, entry: &mut Entry, attribute: &str) -> Result<()> {
        while let Some(next) = entry.gather_range(attribute) {
            let range = format!("{attribute};range={next}-*");
            let more = self.search(&entry.dn, Scope::Base, "(objectClass=*)", &[&range]).await?.pop();
            entry.extend(more.ok_or_else(|| failed(format!("`{}` vanished while it was read", entry.dn)))?);
        }
        Ok(())
    }
}

async fn tls(settings: &Ldap) -> Result<Arc<ClientConfig>> {
    static CONFIG: OnceCell<Arc<ClientConfig>> = OnceCell::const_new();
    let file = settings.ca_file.clone();
    CONFIG.get_or_try_init(|| blocking(move || trusting(file.as_deref()))).await.cloned()
}

/// Trusts the system's authorities, and those in the file.
fn trusting(file: Option<&Path>) -> Result<Arc<ClientConfig>> {
    let content = file.map(std::fs::read).transpose().doing("read `ldap_ca_file`")?;
    let text = decode_document(&content.unwrap_or_default()).map_err(failed)?;
    let authorities = CertificateDer::pem_slice_iter(text.as_bytes()).flatten();
    let provider = CryptoProvider::get_default().ok_or_else(|| Error::internal("TLS is not set up"))?;
    let builder =
        ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions().map_err(failed)?;
    let verifier = Verifier::new_with_extra_roots(authorities, provider.clone()).map_err(failed)?;
    Ok(Arc::new(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth()))
}
