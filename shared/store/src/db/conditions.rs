//! A `WHERE` clause of optional parts. Leaving unused parts out lets the planner pick an index.

use super::{Param, ToParam};

#[derive(Default)]
pub struct Conditions {
    parts: Vec<String>,
    values: Vec<Param>,
}

impl Conditions {
    /// Adds `comparison`, such as `id <`, if there is a value to compare with.
    pub fn when(mut self, comparison: &'static str, value: Option<impl ToParam>) -> Self {
        if let Some(value) = value {
            self.values.push(value.to_param());
            self.parts.push(format!("{comparison} ${}", self.values.len()));
        }
        self
    }

    pub fn finish(self) -> (String, Vec<Param>) {
        (if self.parts.is_empty() { "1 = 1".to_owned() } else { self.parts.join(" AND ") }, self.values)
    }
}
