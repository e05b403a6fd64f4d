//! A JSON array that is written item by item, for results that can be too long for memory.

use std::borrow::Cow;
use std::marker::PhantomData;

use repoyard_base::Result;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;

use crate::state::SpoolWriter;

pub struct List<T> {
    json: SpoolWriter,
    is_empty: bool,
    item: PhantomData<T>,
}

impl<T: Serialize> List<T> {
    pub fn new() -> Self {
        Self { json: b"[".to_vec().into(), is_empty: true, item: PhantomData }
    }

    pub async fn extend(&mut self, items: Vec<T>) -> Result<()> {
        for item in items {
            if !std::mem::take(&mut self.is_empty) {
                self.json.tail.push(b',');
            }
            serde_json::to_writer(&mut self.json.tail, &item)?;
        }
        // Small calls that wait for this thread get their turn.
        tokio::task::yield_now().await;
        self.json.spill().await
    }

    pub fn into_json(mut self) -> SpoolWriter {
        self.json.tail.push(b']');
        self.json
    }
}

impl<T: JsonSchema> JsonSchema for List<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        Vec::<T>::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        Vec::<T>::json_schema(generator)
    }
}
