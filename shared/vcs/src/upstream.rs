//! The addresses that mirrors pull from.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use repoyard_base::secrets::Secret;
use repoyard_base::text::{replace_word, shorten};
use repoyard_base::{Error, Result, Vcs};
use url::{Position, Url};

const MASK: &str = "***";
const MAX_URL_BYTES: usize = 2048;
/// A user name this long with no password is an access token.
const TOKEN_LENGTH: usize = 20;

/// A checked `clone_uri`. It displays with its password masked.
#[derive(Clone)]
pub struct Upstream {
    /// Without credentials.
    url: Url,
    /// The text before and after the credentials, as it was given. `user@host:path` has no scheme.
    scheme: Option<String>,
    location: String,
    /// Still percent-encoded.
    user: Option<String>,
    password: Option<Secret>,
}

/// Where a stored secret may be sent when its masked form comes back with another address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SecretReach {
    SameAddress,
    /// Also to another repository there, which the secret may well open too.
    SameServer,
}

impl Upstream {
    pub fn parse(typed: &str, vcs: Vcs) -> Result<Self> {
        // No message repeats the text, which may hold a password in an unexpected place.
        let invalid = |cause: &str| Error::invalid("clone_uri", cause);
        if let Some((user, host, path)) = split_scp_style(typed.trim()) {
            let upstream = Self::parse(&format!("ssh://{user}@{host}/{path}"), vcs)?;
            return Ok(Self { scheme: None, location: format!("{host}:{path}"), ..upstream });
        }
        if vcs == Vcs::Hg && typed.trim().to_lowercase().starts_with("git://") {
            return Err(invalid("only Git has git:// addresses; for a new repository, give `repo_type` as git"));
        }
        let schemes: &[&str] =
            if vcs == Vcs::Git { &["http", "https", "ssh", "git"] } else { &["http", "https", "ssh"] };
        let split =
            typed.trim().split_once("://").filter(|(scheme, _)| schemes.contains(&scheme.to_lowercase().as_str()));
        let (scheme, rest) = split.ok_or_else(|| {
            invalid(&format!("it must start with {}://, or be like git@host:path", schemes.join("://, ")))
        })?;
        if typed.len() > MAX_URL_BYTES || rest.chars().any(char::is_control) {
            return Err(invalid("it is too long or holds a control character"));
        }
        // The last @ of the authority ends the credentials, so a password may hold one unescaped.
        let authority = &rest[..rest.find('/').unwrap_or(rest.len())];
        let (credentials, location) =
            authority.rfind('@').map_or((None, rest), |at| (Some(&rest[..at]), &rest[at + 1..]));
        if location.contains(['?', '#', '\\']) {
            return Err(invalid("it cannot have a query, a fragment or a backslash"));
        }
        if credentials.is_none() && location.contains('@') && authority.contains(':') && !scheme.starts_with("ssh") {
            return Err(invalid("write a slash in a password as %2F, and an @ in a path as %40"));
        }
        // Parsed as http, so that every scheme gets the same normal form of numeric hosts.
        let host = Url::parse(&format!("http://{location}")).ok().and_then(|url| url.host_str().map(str::to_owned));
        let is_plain = |host: &String| {
            !host.starts_with('-') && host.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_:[]".contains(&b))
        };
        let url = Url::parse(&format!("{scheme}://{location}")).ok().filter(|_| !location.starts_with('/'));
        let url =
            url.zip(host.filter(is_plain)).and_then(|(mut url, host)| url.set_host(Some(&host)).ok().map(|()| url));
        let url = url.ok_or_else(|| invalid("its host or port is not valid"))?;

        let (user, password) = match credentials.map(|text| (text, text.split_once(':'))) {
            Some((_, Some((user, password)))) => (Some(user), Some(password)),
            Some((user, None)) => (Some(user), None),
            None => (None, None),
        };
        let is_login = |user: &str| {
            !user.starts_with('-') && user.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_".contains(&b))
        };
        if !url.scheme().starts_with("http") && (password.is_some() || !user.is_none_or(is_login)) {
            return Err(invalid("only http and https take a password or an unusual user name"));
        }
        let scheme = Some(scheme.to_owned());
        let location = location.to_owned();
        Ok(Self { url, scheme, location, user: user.map(str::to_owned), password: password.map(Secret::new) })
    }

    /// Fills in the secret of `previous` if this is its masked form, as far as the secret may travel.
    pub fn unmasked_from(mut self, previous: Option<Self>, reach: SecretReach) -> Result<Self> {
        let password_is_masked = self.password.as_ref().is_some_and(|password| password.expose() == MASK);
        if !password_is_masked && self.user.as_deref() != Some(MASK) {
            return Ok(self);
        }
        let refusal = |what: &str| {
            let cause = format!("its password is masked, but the {what} is not the stored one; give the password");
            Error::invalid("clone_uri", cause)
        };
        let server = |of: &Self| (of.url.scheme().to_owned(), of.host().to_owned(), of.port(), of.masked_credentials());
        let previous = previous.filter(|previous| server(previous) == server(&self));
        let previous = previous.ok_or_else(|| refusal("server or user"))?;
        if reach == SecretReach::SameAddress && previous.url != self.url {
            return Err(refusal("path"));
        }
        self.user = previous.user;
        self.password = previous.password;
        Ok(self)
    }

    fn masked_credentials(&self) -> String {
        let is_token = |user: &str| {
            self.url.scheme().starts_with("http") && user.len() >= TOKEN_LENGTH && !user.contains(['@', '%'])
        };
        match (self.user.as_deref(), self.password.as_ref().map(Secret::expose)) {
            (None, _) => String::new(),
            (Some(user), Some("" | "x-oauth-basic")) if is_token(user) => format!("{MASK}:{MASK}@"),
            (Some(user), None) if is_token(user) => format!("{MASK}@"),
            (Some(user), Some(_)) => format!("{user}:{MASK}@"),
            (Some(user), None) => format!("{user}@"),
        }
    }

    /// The whole URL, to be sealed.
    pub fn secret(&self) -> Secret {
        let password = self.password.as_ref().map(|password| format!(":{}", password.expose())).unwrap_or_default();
        let credentials = self.user.as_ref().map(|user| format!("{user}{password}@")).unwrap_or_default();
        Secret::new(self.spelled_with(&credentials))
    }

    fn spelled_with(&self, credentials: &str) -> String {
        let scheme = self.scheme.as_ref().map(|scheme| format!("{scheme}://")).unwrap_or_default();
        format!("{scheme}{credentials}{}", self.location)
    }

    /// The address as `user@host:path`, if it was given so. Git has no URL for a path without a leading slash.
    pub(crate) fn scp_style(&self) -> Option<String> {
        self.scheme.is_none().then(|| self.to_string())
    }

    /// Whether its form suggests Git.
    pub fn looks_like_git(&self) -> bool {
        self.location.trim_end_matches('/').ends_with(".git") || (self.is_ssh() && self.user.as_deref() == Some("git"))
    }

    /// The URL to hand to a program: no secret, and a user name only for ssh.
    pub(crate) fn plain_url(&self) -> Url {
        let mut url = self.url.clone();
        if self.is_ssh() {
            url.set_username(self.user.as_deref().unwrap_or_default()).ok();
        }
        url
    }

    /// The decoded user name and password for HTTP.
    fn credentials(&self) -> Option<(Secret, Secret)> {
        let decode = |text: &str| Secret::new(percent_decode_str(text).decode_utf8_lossy());
        let user = self.user.as_deref().filter(|_| self.url.scheme().starts_with("http"))?;
        Some((decode(user), decode(self.password.as_ref().map_or("", Secret::expose))))
    }

    /// What follows `Authorization: Basic`.
    pub(crate) fn basic_token(&self) -> Option<Secret> {
        let (user, password) = self.credentials()?;
        Some(Secret::new(STANDARD.encode(format!("{}:{}", user.expose(), password.expose()))))
    }

    /// Removes the secret from a program's errors.
    ///
    /// An upstream may echo what it was sent, in any encoding, so only lines that are marked as errors are kept.
    pub(crate) fn scrub(&self, text: &str) -> String {
        let Some(((user, password), token)) = self.credentials().zip(self.basic_token()) else {
            return text.to_owned();
        };
        let secret = if ["", "x-oauth-basic"].contains(&password.expose()) { user } else { password };
        let secrets = [token, secret].into_iter().filter(|secret| !secret.expose().is_empty());
        let is_own = |line: &&str| {
            ["fatal: ", "error: ", "abort: "].iter().any(|lead| line.trim_start_matches("remote: ").starts_with(lead))
        };
        secrets.fold(text.split_inclusive('\n').filter(is_own).collect(), |text: String, secret| {
            text.replace(secret.expose(), MASK)
        })
    }

    /// As [`Self::scrub`], for one line that is known to be an error.
    pub(crate) fn scrub_line(&self, words: &str) -> String {
        self.scrub(&format!("error: {words}")).trim_start_matches("error: ").to_owned()
    }

    /// Whether it connects with the server's own SSH identity.
    pub fn is_ssh(&self) -> bool {
        self.url.scheme() == "ssh"
    }

    pub(crate) fn is_http(&self) -> bool {
        self.url.scheme().starts_with("http")
    }

    pub fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default()
    }

    pub(crate) fn port(&self) -> u16 {
        self.url.port_or_known_default().unwrap_or(if self.is_ssh() { 22 } else { 9418 })
    }

    /// Where a redirect of one of the protocol's requests leads. It has the `first` address's credentials only at its origin.
    pub(crate) fn redirected(&self, location: &str, first: &Self) -> Result<Self, String> {
        let url = self.url.join(location).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("the upstream redirects to an address that is not HTTP")?;
        let is_mercurials = url.query_pairs().any(|(name, _)| name == "cmd");
        let of_git = ["/info/refs", "/git-upload-pack"].iter().find_map(|suffix| url.path().strip_suffix(suffix));
        let Some(path) = of_git.or(is_mercurials.then(|| url.path())).map(str::to_owned) else {
            let place = shorten(&url[Position::BeforeHost..Position::AfterPath], 200);
            return Err(format!(
                "the upstream redirects to {place}, which is no repository but perhaps a sign-in page"
            ));
        };
        let plain = format!("{}{}", url.origin().ascii_serialization(), path.replace('@', "%40"));
        let next =
            Self::parse(&plain, Vcs::Git).map_err(|_| "the upstream redirects to an address that is not valid")?;
        let kept = (next.url.origin() == first.url.origin()).then_some(first);
        Ok(Self {
            user: kept.and_then(|first| first.user.clone()),
            password: kept.and_then(|first| first.password.clone()),
            ..next
        })
    }
}

/// Splits `user@host:path`. Without the user, a URL that lacks its scheme would pass for one.
fn split_scp_style(typed: &str) -> Option<(&str, &str, &str)> {
    let (user, rest) = typed.split_once('@').filter(|(user, _)| !user.is_empty() && !user.contains([':', '/']))?;
    let host_end = if rest.starts_with('[') { rest.find("]:")? + 1 } else { rest.find(':')? };
    let host = &rest[..host_end];
    let path = &rest[host_end + 1..];
    (!host.contains(['/', '@']) && !path.is_empty() && !path.starts_with('-')).then_some((user, host, path))
}

impl fmt::Display for Upstream {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.spelled_with(&self.masked_credentials()))
    }
}

/// A `clone_uri` for the audit log or a report, valid or not.
pub fn mask(typed: &str) -> String {
    Upstream::parse(typed, Vcs::Git)
        .map_or_else(|_| if typed.trim().is_empty() { String::new() } else { MASK.to_owned() }, |url| url.to_string())
}

/// A masked address without its user name, which is often a token.
pub fn without_user(masked: &str) -> String {
    match Upstream::parse(masked, Vcs::Git) {
        Ok(upstream) if upstream.user.is_some() => {
            Upstream { user: Some(MASK.to_owned()), password: None, ..upstream }.to_string()
        }
        Ok(_) => masked.to_owned(),
        Err(_) => MASK.to_owned(),
    }
}

/// An error from the upstream at a masked address, without that address's user name.
pub fn error_without_user(masked: &str, error: &str) -> String {
    let Some(user) = Upstream::parse(masked, Vcs::Git).ok().and_then(|upstream| upstream.user) else {
        return error.to_owned();
    };
    let error = replace_word(error, &percent_decode_str(&user).decode_utf8_lossy(), MASK);
    replace_word(&error, &user, MASK)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Upstream> {
        Upstream::parse(text, Vcs::Git)
    }

    #[test]
    fn passwords_may_hold_url_punctuation() {
        for (typed, meant) in
            [("p@ss", "p@ss"), ("a:b", "a:b"), ("p%40ss", "p@ss"), ("a#b?c", "a#b?c"), ("a%2Fb", "a/b")]
        {
            let upstream = parse(&format!(" https://me:{typed}@example.com/r.git ")).unwrap();
            assert_eq!(upstream.credentials().unwrap().1.expose(), meant);
            assert_eq!(upstream.to_string(), "https://me:***@example.com/r.git");
            assert_eq!(upstream.plain_url().as_str(), "https://example.com/r.git");
        }
    }

    #[test]
    fn only_network_urls_pass_and_errors_repeat_nothing() {
        let bad = [
            "/srv/hunter2",
            "file:///hunter2",
            "ext::sh hunter2",
            "ssh://-oHunter2/r",
            "ssh://-hunter2@h/r",
            "http:///hunter2",
            "http://u:hunter2/x@h/r",
            "http://u:12/hunter2@h/r",
            "ssh://u:hunter2@h/r",
            "http://h/r?hunter2",
            "ssh://a$(hunter2)/r",
            "u:hunter2@h/r",
            "-hunter2@h:r",
            "git@-hunter2:r",
            "git@h:-hunter2",
            "git@h/hunter2:r",
        ];
        for text in bad {
            assert!(!parse(text).err().expect(text).to_string().to_lowercase().contains("hunter2"), "{text}");
        }
    }

    #[test]
    fn scp_style_is_ssh() {
        for (typed, host) in [("git@Example.com:team/tool.git", "example.com"), ("me@[::1]:/srv/r", "[::1]")] {
            let upstream = parse(typed).unwrap();
            assert_eq!((upstream.is_ssh(), upstream.host(), upstream.port()), (true, host, 22));
            assert_eq!([upstream.secret().expose(), &upstream.to_string()], [typed; 2]);
        }
        assert_eq!(without_user("git@example.com:tool"), "***@example.com:tool");
    }

    #[test]
    fn numeric_hosts_have_one_form() {
        for text in ["http://2130706433/r", "git://0x7f.1/r", "ssh://127.1/r"] {
            assert_eq!(parse(text).unwrap().host(), "127.0.0.1", "{text}");
        }
    }

    #[test]
    fn the_masked_form_keeps_the_secret_for_the_same_server_only() {
        for stored in ["https://me:hunter2@a.example/r", "https://ghp_hunter2hunter2hunter2@a.example/r"] {
            let previous = || parse(stored).ok();
            let masked = previous().unwrap().to_string();
            assert!(!masked.contains("hunter2"));
            let unmask = |typed: &str, previous, reach| parse(typed).unwrap().unmasked_from(previous, reach);
            for reach in [SecretReach::SameAddress, SecretReach::SameServer] {
                assert_eq!(unmask(&masked, previous(), reach).unwrap().secret().expose(), stored);
                assert!(unmask(&masked.replace("a.example", "b.example"), previous(), reach).is_err());
                assert!(unmask(&masked, None, reach).is_err());
                for path in ["2", "/../other", "/%2e%2e/other"] {
                    let moved = unmask(&format!("{masked}{path}"), previous(), reach);
                    assert_eq!(moved.is_ok(), reach == SecretReach::SameServer, "{path}");
                }
            }
        }
    }

    #[test]
    fn credentials_follow_a_redirect_only_within_their_origin() {
        let first = parse("https://me:hunter2@a.example/old").unwrap();
        let lead = |location| first.redirected(location, &first).map(|next| next.secret().expose().to_owned());
        assert_eq!(lead("/new/info/refs?service=git-upload-pack").unwrap(), "https://me:hunter2@a.example/new");
        assert_eq!(lead("http://a.example/old/?cmd=capabilities").unwrap(), "http://a.example/old/");
        assert_eq!(lead("https://you:x@a.example:8443/r/info/refs").unwrap(), "https://a.example:8443/r");
        assert!(lead("/login?next=/old/info/refs").is_err() && lead("file:///srv/r/info/refs").is_err());
    }
}
