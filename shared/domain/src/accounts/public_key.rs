//! Reads a public SSH key as people paste it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use repoyard_base::{Error, Result};
use ssh_key::{Algorithm, HashAlg};

const MOST_BYTES: usize = 16 << 10;
/// Every key starts with the length of its type's name, and so with three zero bytes.
const START: &str = "AAAA";

#[derive(Debug, PartialEq)]
pub struct PublicKey {
    /// The type and the Base64.
    pub text: String,
    pub fingerprint: String,
    pub comment: String,
}

/// No message repeats the text, which may be a secret after all.
fn refuse(cause: &str) -> Error {
    Error::invalid("key", cause)
}

pub fn refuse_private(argument: &str, text: &str) -> Result<()> {
    // The last is how the Base64 of OpenSSH's own format starts.
    if ["PRIVATE KEY", "PuTTY-User-Key-File", "b3BlbnNzaC1rZXktdjE"].iter().any(|sign| text.contains(sign)) {
        let cause = "this is a private key, and was not stored; keep it secret, and give the file that ends in .pub";
        return Err(Error::invalid(argument, cause));
    }
    Ok(())
}

impl PublicKey {
    /// Takes OpenSSH's form, also broken over lines or after options, and that of RFC 4716, which PuTTY saves.
    pub fn parse(pasted: &str) -> Result<Self> {
        refuse_private("key", pasted)?;
        if pasted.len() > MOST_BYTES {
            return Err(refuse("it is longer than 16 KB"));
        }
        let pasted = pasted.replace(['\u{feff}', '\u{200b}'], "");
        let words = pasted.split_whitespace().map(|word| word.trim_matches(['"', '\'']));
        let mut words = words.skip_while(|word| !word.starts_with(START));
        let mut encoded = String::new();
        let key = words.find_map(|word| {
            encoded += word;
            ssh_key::PublicKey::from_bytes(&STANDARD.decode(&encoded).ok()?).ok()
        });
        let key = key.ok_or_else(|| refuse("it is not a whole public key like ssh-ed25519 AAAA…"))?;
        let rest: Vec<_> = words.collect();
        if rest.iter().any(|word| word.starts_with(START)) {
            return Err(refuse("these are several keys; add one at a time"));
        }
        if matches!(key.algorithm(), Algorithm::Dsa | Algorithm::Other(_)) {
            return Err(refuse("OpenSSH takes no key of this type; make one with ssh-keygen -t ed25519"));
        }
        let comment = match pasted.contains("BEGIN SSH2 PUBLIC KEY") {
            true => comment_header(&pasted).unwrap_or_default().to_owned(),
            false => rest.join(" "),
        };
        let fingerprint = key.fingerprint(HashAlg::Sha256).to_string();
        Ok(Self { text: format!("{} {encoded}", key.algorithm()), fingerprint, comment })
    }
}

fn comment_header(text: &str) -> Option<&str> {
    text.lines().find_map(|line| Some(line.trim().strip_prefix("Comment:")?.trim().trim_matches('"')))
}
