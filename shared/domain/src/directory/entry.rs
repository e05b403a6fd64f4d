//! An entry as a server sent it. The library's own reader panics on a malformed one, and minds letter case.

use std::collections::HashMap;

use ldap3::ResultEntry;
use ldap3::asn1::StructureTag;
use percent_encoding::percent_decode_str;
use repoyard_base::names::fold;

#[derive(Default)]
pub struct Entry {
    pub dn: String,
    /// By names in lower case.
    pub attributes: HashMap<String, Vec<String>>,
}

fn text(tag: StructureTag) -> Option<String> {
    Some(String::from_utf8_lossy(&tag.expect_primitive()?).into_owned())
}

impl Entry {
    pub fn parse(entry: ResultEntry) -> Option<Self> {
        let mut parts = entry.0.expect_constructed()?.into_iter();
        let dn = text(parts.next()?)?;
        let mut attributes = HashMap::new();
        for attribute in parts.next()?.expect_constructed()? {
            let mut parts = attribute.expect_constructed()?.into_iter();
            let name = text(parts.next()?)?.to_lowercase();
            let values = parts.next()?.expect_constructed()?.into_iter().map(text);
            attributes.insert(name, values.collect::<Option<_>>()?);
        }
        Some(Self { dn, attributes })
    }

    pub fn all(&self, attribute: &str) -> &[String] {
        self.attributes.get(&attribute.to_lowercase()).map_or(&[], Vec::as_slice)
    }

    pub fn first(&self, attribute: &str) -> Option<String> {
        self.all(attribute).first().map(|value| value.trim().to_owned())
    }

    pub fn extend(&mut self, more: Self) {
        self.attributes.extend(more.attributes);
    }

    /// Adds the values of `attribute;range=0-1499` to the attribute's own. Returns where the next range starts, if any.
    pub fn gather_range(&mut self, attribute: &str) -> Option<u64> {
        let prefix = format!("{attribute};range=");
        let name = self.attributes.keys().find(|name| name.starts_with(&prefix))?.clone();
        let values = self.attributes.remove(&name)?;
        self.attributes.entry(attribute.to_owned()).or_default().extend(values);
        name.rsplit_once('-')?.1.parse::<u64>().ok()?.checked_add(1)
    }
}

/// What all spellings of a distinguished name have in common: they differ in case, spaces and escapes.
pub fn canonical(dn: &str) -> Vec<String> {
    // Both kinds of escape become percent signs, so that only real separators are left.
    let mut plain = String::new();
    let mut characters = dn.chars();
    while let Some(character) = characters.next() {
        match character {
            '%' => plain += "%25",
            '\\' => match characters.next() {
                Some(digit) if digit.is_ascii_hexdigit() => plain.extend(['%', digit]),
                Some(escaped) => plain += &format!("%{:02x}", u32::from(escaped)),
                None => {}
            },
            _ => plain.push(character),
        }
    }
    plain.split([',', '=', '+']).map(|part| fold(&percent_decode_str(part.trim()).decode_utf8_lossy())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_name_are_equal() {
        assert_eq!(canonical(r"CN=Doe\, Zoë, OU=People"), canonical(r"cn=doe\2C zo\C3\AB,ou = people"));
        assert_ne!(canonical(r"cn=a\,ou=b"), canonical("cn=a,ou=b"));
        assert_ne!(canonical("cn=%61"), canonical("cn=a"));
    }

    #[test]
    fn ranges_add_up() {
        let range = |name: &str, value: &str| Entry {
            attributes: HashMap::from([(name.to_owned(), vec![value.to_owned()])]),
            ..Entry::default()
        };
        let mut entry = range("member;range=0-1499", "a");
        assert_eq!(entry.gather_range("member"), Some(1500));
        entry.extend(range("member;range=1500-*", "b"));
        assert_eq!(entry.gather_range("member"), None);
        assert_eq!(entry.all("Member"), ["a", "b"]);
    }
}
