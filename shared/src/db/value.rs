//! Converts between domain values and the two column types in use, BIGINT and TEXT.

use std::time::Duration;

use serde::de::DeserializeOwned;
use sqlx::Row as _;
use sqlx::any::AnyRow;

use crate::clock::Time;
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub enum Param {
    Int(Option<i64>),
    Text(Option<String>),
}

pub trait ToParam {
    /// PostgreSQL wants even NULL to have the column's type.
    const NULL: Param = Param::Int(None);
    fn to_param(&self) -> Param;
}

/// Builds the values for `$1`, `$2`, …
macro_rules! params {
    ($($value:expr),* $(,)?) => { vec![$($crate::db::ToParam::to_param(&$value)),*] };
}

/// A row being read from left to right.
pub struct Row {
    row: AnyRow,
    index: usize,
}

impl Row {
    pub(crate) fn new(row: AnyRow) -> Self {
        Self { row, index: 0 }
    }

    pub fn take<T: Record>(&mut self) -> Result<T> {
        T::read(self)
    }
}

/// A value stored in one column.
pub trait Column: Sized {
    fn get(row: &AnyRow, index: usize) -> Result<Option<Self>>;
}

/// A value read from one or more adjacent columns.
pub trait Record: Sized {
    fn read(row: &mut Row) -> Result<Self>;
}

impl<T: Column> Record for Option<T> {
    fn read(row: &mut Row) -> Result<Self> {
        row.index += 1;
        T::get(&row.row, row.index - 1)
    }
}

impl<T: Column> Record for T {
    fn read(row: &mut Row) -> Result<Self> {
        row.take::<Option<T>>()?.ok_or_else(|| Error::Internal(format!("column {} is unexpectedly NULL", row.index)))
    }
}

macro_rules! tuple_record {
    ($($name:ident)+) => {
        impl<$($name: Record),+> Record for ($($name,)+) {
            fn read(row: &mut Row) -> Result<Self> {
                Ok(($(row.take::<$name>()?,)+))
            }
        }
    };
}
tuple_record!(A B);
tuple_record!(A B C);
tuple_record!(A B C D);

/// Declares a struct with the SQL expression for each field. `COLUMNS` is their select list.
macro_rules! record {
    ($(#[$meta:meta])* $vis:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field_vis:vis $field:ident: $type:ty = $sql:expr,)+
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug)]
        $vis struct $name { $($(#[$field_meta])* $field_vis $field: $type,)+ }

        impl $name {
            pub(crate) const COLUMNS: &str = concat!($(", ", $sql),+).split_at(2).1;
        }

        impl $crate::db::Record for $name {
            fn read(row: &mut $crate::db::Row) -> $crate::Result<Self> {
                Ok(Self { $($field: row.take()?,)+ })
            }
        }
    };
}

/// Stores a type in a BIGINT column.
macro_rules! int_column {
    ($type:ty, $to:expr, $from:expr) => {
        impl $crate::db::ToParam for $type {
            fn to_param(&self) -> $crate::db::Param {
                let to: fn(&$type) -> i64 = $to;
                $crate::db::Param::Int(Some(to(self)))
            }
        }

        impl $crate::db::Column for $type {
            fn get(row: &sqlx::any::AnyRow, index: usize) -> $crate::Result<Option<Self>> {
                Ok(sqlx::Row::try_get::<Option<i64>, _>(row, index)?.map($from))
            }
        }
    };
}

/// Declares the id type of one table.
macro_rules! id_type {
    ($name:ident) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
        pub struct $name(pub i64);

        int_column!($name, |id| id.0, $name);

        impl std::fmt::Display for $name {
            fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                self.0.fmt(out)
            }
        }
    };
}

/// Declares an enum that is stored, and parsed, as one word per variant.
macro_rules! word_enum {
    ($(#[$meta:meta])* pub enum $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        pub enum $name { $($(#[$variant_meta])* #[serde(rename = $word)] $variant,)+ }

        impl $name {
            pub const WORDS: &[&str] = &[$($word),+];

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word,)+ }
            }

            /// Reads the value of `argument`, in any letter case.
            pub fn parse(argument: &str, text: &str) -> $crate::Result<Self> {
                match text.trim().to_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err($crate::Error::invalid(
                        argument,
                        format!("`{}` is not one of {}", $crate::text::shorten(text, 60), Self::WORDS.join(", ")),
                    )),
                }
            }
        }

        impl $crate::db::ToParam for $name {
            const NULL: $crate::db::Param = $crate::db::Param::Text(None);
            fn to_param(&self) -> $crate::db::Param {
                self.as_str().to_param()
            }
        }

        impl $crate::db::Column for $name {
            fn get(row: &sqlx::any::AnyRow, index: usize) -> $crate::Result<Option<Self>> {
                String::get(row, index)?.map(|word| Self::parse(stringify!($name), &word)).transpose()
            }
        }
    };
}

int_column!(i64, |number| *number, |number| number);
int_column!(bool, |flag| i64::from(*flag), |number| number != 0);
int_column!(Time, |time| time.0, Time);
int_column!(Duration, |duration| (Time(0) + *duration).0, |millis| Time(millis).since(Time(0)));

impl ToParam for str {
    const NULL: Param = Param::Text(None);
    fn to_param(&self) -> Param {
        // PostgreSQL cannot store NUL. Arguments with one are refused earlier; this is for programs' output.
        Param::Text(Some(self.replace('\0', "\u{fffd}")))
    }
}

impl ToParam for String {
    const NULL: Param = Param::Text(None);
    fn to_param(&self) -> Param {
        self.as_str().to_param()
    }
}

impl<T: ToParam + ?Sized> ToParam for &T {
    const NULL: Param = T::NULL;
    fn to_param(&self) -> Param {
        (**self).to_param()
    }
}

impl<T: ToParam> ToParam for Option<T> {
    const NULL: Param = T::NULL;
    fn to_param(&self) -> Param {
        self.as_ref().map_or(T::NULL, T::to_param)
    }
}

impl Column for String {
    fn get(row: &AnyRow, index: usize) -> Result<Option<Self>> {
        Ok(row.try_get(index)?)
    }
}

/// Words joined by spaces, as `string_agg` gives them.
impl Column for Vec<String> {
    fn get(row: &AnyRow, index: usize) -> Result<Option<Self>> {
        Ok(Some(String::get(row, index)?.unwrap_or_default().split_whitespace().map(str::to_owned).collect()))
    }
}

/// A value stored as JSON text.
#[derive(Clone, Debug)]
pub struct Json<T>(pub T);

impl<T: DeserializeOwned> Column for Json<T> {
    fn get(row: &AnyRow, index: usize) -> Result<Option<Self>> {
        String::get(row, index)?.map(|text| Ok(Self(serde_json::from_str(&text)?))).transpose()
    }
}

impl Row {
    /// The whole row, for copying. `is_text` tells each column's type.
    pub(crate) fn into_params(self, is_text: &[bool]) -> Result<Vec<Param>> {
        let read = |(index, &is_text): (usize, &bool)| {
            Ok(if is_text { Param::Text(self.row.try_get(index)?) } else { Param::Int(self.row.try_get(index)?) })
        };
        is_text.iter().enumerate().map(read).collect()
    }
}

/// `$first, $first+1, …` for `count` values.
pub fn placeholders(first: usize, count: usize) -> String {
    (first..first + count).map(|number| format!("${number}")).collect::<Vec<_>>().join(", ")
}

/// The inside of `IN (…)` for ids. It matches nothing when there are none.
pub fn id_list(ids: impl IntoIterator<Item = i64>) -> String {
    let list = ids.into_iter().map(|id| id.to_string()).collect::<Vec<_>>().join(", ");
    if list.is_empty() { "NULL".to_owned() } else { list }
}
