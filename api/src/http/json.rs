//! JSON objects as clients send them.

use std::fmt;

use repoyard_base::text::shorten;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

const MOST_NESTING: usize = 32;

/// An object's members, with their names in lower case and their values as they were sent.
pub struct Members(pub Vec<(String, Box<RawValue>)>);

impl<'de> Deserialize<'de> for Members {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Collect;
        impl<'de> Visitor<'de> for Collect {
            type Value = Members;

            fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
                out.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Members, A::Error> {
                let mut members = Vec::new();
                while let Some((name, value)) = map.next_entry::<String, _>()? {
                    members.push((name.trim().to_lowercase(), value));
                }
                Ok(Members(members))
            }
        }
        deserializer.deserialize_map(Collect)
    }
}

impl Members {
    pub fn parse(text: &str) -> Result<Self, String> {
        if nesting(text) > MOST_NESTING {
            return Err(format!("it is nested deeper than {MOST_NESTING} levels"));
        }
        // serde would quote a stray string, which may be a key.
        let mut members: Self = serde_json::from_str(text)
            .map_err(|error| if error.is_data() { "it is not an object".to_owned() } else { error.to_string() })?;
        members.0.sort_by(|a, b| a.0.cmp(&b.0));
        match members.0.windows(2).find(|pair| pair[0].0 == pair[1].0 && pair[0].1.get() != pair[1].1.get()) {
            Some(pair) => Err(format!("`{}` is given twice, with different values", shorten(&pair[0].0, 60))),
            None => Ok(members),
        }
    }

    pub fn get(&self, name: &str) -> Option<&RawValue> {
        self.0.iter().find(|(found, _)| found == name).map(|(_, value)| &**value)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }
}

fn nesting(json: &str) -> usize {
    let mut depth = 0usize;
    let mut deepest = 0;
    let mut in_string = false;
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'\\', true) => drop(bytes.next()),
            (b'"', _) => in_string = !in_string,
            (b'[' | b'{', false) => depth += 1,
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}
