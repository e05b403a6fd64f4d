//! The JSON around a call and around its reply.

use axum::body::Body;
use bytes::Bytes;
use futures::{StreamExt, stream};
use repoyard_base::secrets::Secret;
use repoyard_base::text::{decode_document, shorten};
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::failure::Failure;
use crate::dialect::Dialect;
use crate::http::json::Members;
use crate::state::Spool;

pub struct Request {
    pub key: Secret,
    pub method: String,
    /// A fault in these is told only to a caller with a valid key.
    pub arguments: Result<Map<String, Value>, Failure>,
}

/// Returns the id to echo, and the request.
pub fn parse(body: &[u8]) -> (Option<Box<RawValue>>, Result<Request, Failure>) {
    if body.is_empty() {
        return (None, Err(Failure::request("Content-Length is 0")));
    }
    let members = match decode_document(body).and_then(|text| Members::parse(&text)) {
        Ok(members) => members,
        Err(cause) => return (None, Err(Failure::request(format!("JSON parse error in the request: {cause}")))),
    };
    let missing = |name: &str| Failure::request(format!("Incorrect JSON query missing '{name}'"));
    let text = |raw: &RawValue| serde_json::from_str::<String>(raw.get()).ok();
    let keys: Vec<_> = ["api_key", "auth_token"].into_iter().filter_map(|name| members.get(name)).collect();
    let (Some(id), false) = (members.get("id"), keys.is_empty()) else {
        return (None, Err(missing(if members.get("id").is_none() { "id" } else { "api_key" })));
    };
    let request = || {
        let method = members.get("method").ok_or_else(|| missing("method"))?;
        let method = text(method).ok_or_else(|| Failure::request("`method` must be a string"))?.trim().to_owned();
        let key = Secret::new(keys.iter().filter_map(|key| text(key)).find(|key| !key.is_empty()).unwrap_or_default());
        Ok(Request { key, method, arguments: arguments(members.get("args").ok_or_else(|| missing("args"))?) })
    };
    (Some(id.to_owned()), request())
}

fn arguments(raw: &RawValue) -> Result<Map<String, Value>, Failure> {
    // A list has no names, so it gives no arguments. PHP sends one for an empty object.
    if raw.get() == "null" || raw.get().starts_with('[') {
        return Ok(Map::new());
    }
    let members = Members::parse(raw.get()).map_err(|cause| Failure::request(format!("invalid `args`: {cause}")))?;
    let read = |(name, value): (String, Box<RawValue>)| match serde_json::from_str(value.get()) {
        Ok(value) => Ok((name, value)),
        Err(error) => Err(repoyard_base::Error::invalid(&shorten(&name, 60), error).into()),
    };
    members.0.into_iter().map(read).collect()
}

/// Returns the reply with its length.
pub fn reply(id: Option<&RawValue>, outcome: Result<Spool, Failure>, dialect: &Dialect) -> (Body, u64) {
    if let Some(long) = outcome.as_ref().ok().filter(|result| result.in_memory().is_none()) {
        let start = Bytes::from(success_start(id));
        let length = (start.len() + SUCCESS_END.len()) as u64 + long.length();
        let parts =
            stream::iter([Ok(start)]).chain(long.clone().into_stream()).chain(stream::iter([Ok(SUCCESS_END.into())]));
        return (Body::from_stream(parts), length);
    }
    let whole = short_reply(id, outcome.map(|result| result.in_memory().cloned().unwrap_or_default()), dialect);
    let length = whole.len() as u64;
    (whole.into(), length)
}

const SUCCESS_END: &str = ",\"error\":null}";

fn success_start(id: Option<&RawValue>) -> String {
    format!("{{\"id\":{},\"result\":", spell_id(id))
}

/// Line breaks in JSON are never inside a string.
fn spell_id(id: Option<&RawValue>) -> String {
    id.map_or("null", RawValue::get).replace(['\n', '\r'], "")
}

fn short_reply(id: Option<&RawValue>, outcome: Result<Bytes, Failure>, dialect: &Dialect) -> Vec<u8> {
    match outcome {
        Ok(result) => [success_start(id).as_bytes(), &result, SUCCESS_END.as_bytes()].concat(),
        Err(failure) => {
            let id = spell_id(id);
            let (error, detail) = failure.texts(dialect);
            let detail = detail.map(|detail| format!(",\"error_detail\":{}", json!(detail))).unwrap_or_default();
            format!(
                "{{\"id\":{id},\"result\":null,\"error\":{},\"error_code\":{}{detail}}}",
                json!(error),
                json!(failure.code)
            )
            .into_bytes()
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn any_body_gets_one_line_of_json() {
        let sound = "{\"id\": {\n\"n\": 1.50}, \"api_key\": \"k\", \"method\": \"m\", \"args\": {\"a\": [\"\\\"\"]}}"
            .as_bytes();
        let mut random = StdRng::seed_from_u64(2);
        let dialect = Dialect::named("standard").unwrap();
        let answer = |body: &[u8]| {
            let (id, request) = parse(body);
            short_reply(id.as_deref(), request.and_then(|request| request.arguments).map(|_| Bytes::from("1")), dialect)
        };
        assert_eq!(answer(sound), br#"{"id":{"n": 1.50},"result":1,"error":null}"#);
        for _ in 0..5000 {
            let mut body = sound.to_vec();
            for _ in 0..random.random_range(1..4) {
                body[random.random_range(0..sound.len())] = *b"{}[]\",:\\\n\0\xff1 ".choose(&mut random).unwrap();
            }
            let reply = answer(&body);
            assert!(!reply.contains(&b'\n') && serde_json::from_slice::<Box<RawValue>>(&reply).is_ok(), "{body:?}");
        }
    }
}
