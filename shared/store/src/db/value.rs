//! Converts between domain values and the two column types in use, BIGINT and TEXT.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, KeyId, RepoGroupId, RepoId, UserGroupId, UserId};
use repoyard_base::{Error, Result, Vcs};
use serde::de::DeserializeOwned;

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
#[macro_export]
macro_rules! params {
    ($($value:expr),* $(,)?) => { vec![$($crate::db::ToParam::to_param(&$value)),*] };
}

#[derive(Debug)]
pub(super) enum Value {
    Null,
    Int(i64),
    Text(String),
}

/// A row being read from left to right.
pub struct Row(std::vec::IntoIter<Value>);

impl Row {
    pub(super) fn new(values: Vec<Value>) -> Self {
        Self(values.into_iter())
    }

    pub fn take<T: Record>(&mut self) -> Result<T> {
        T::read(self)
    }

    fn next_cell(&mut self) -> Result<Cell> {
        self.0.next().map(Cell).ok_or_else(|| Error::internal("a row has too few columns"))
    }

    /// The whole row, for copying. `is_text` tells each column's type.
    pub fn into_params(mut self, is_text: &[bool]) -> Result<Vec<Param>> {
        let read = |&is_text: &bool| {
            let cell = self.next_cell()?;
            if is_text { cell.text().map(Param::Text) } else { cell.int().map(Param::Int) }
        };
        is_text.iter().map(read).collect()
    }
}

/// One column of a row.
pub struct Cell(Value);

impl Cell {
    pub fn int(self) -> Result<Option<i64>> {
        match self.0 {
            Value::Null => Ok(None),
            Value::Int(number) => Ok(Some(number)),
            Value::Text(_) => Err(Error::internal("a column holds text where a number belongs")),
        }
    }

    pub fn text(self) -> Result<Option<String>> {
        match self.0 {
            Value::Null => Ok(None),
            Value::Text(text) => Ok(Some(text)),
            Value::Int(_) => Err(Error::internal("a column holds a number where text belongs")),
        }
    }
}

/// A value stored in one column.
pub trait Column: Sized {
    fn get(cell: Cell) -> Result<Option<Self>>;
}

/// A value read from one or more adjacent columns.
pub trait Record: Sized {
    fn read(row: &mut Row) -> Result<Self>;
}

impl<T: Column> Record for Option<T> {
    fn read(row: &mut Row) -> Result<Self> {
        T::get(row.next_cell()?)
    }
}

impl<T: Column> Record for T {
    fn read(row: &mut Row) -> Result<Self> {
        row.take::<Option<T>>()?.ok_or_else(|| Error::internal("a column is unexpectedly NULL"))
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
#[macro_export]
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
            fn read(row: &mut $crate::db::Row) -> ::repoyard_base::Result<Self> {
                Ok(Self { $($field: row.take()?,)+ })
            }
        }
    };
}

/// Stores a type in a BIGINT column.
#[macro_export]
macro_rules! int_column {
    ($type:ty, $to:expr, $from:expr) => {
        impl $crate::db::ToParam for $type {
            fn to_param(&self) -> $crate::db::Param {
                let to: fn(&$type) -> i64 = $to;
                $crate::db::Param::Int(Some(to(self)))
            }
        }

        impl $crate::db::Column for $type {
            fn get(cell: $crate::db::Cell) -> ::repoyard_base::Result<Option<Self>> {
                Ok(cell.int()?.map($from))
            }
        }
    };
}

/// Stores an enum from `word_enum!` in a TEXT column.
#[macro_export]
macro_rules! word_column {
    ($name:ident) => {
        impl $crate::db::ToParam for $name {
            const NULL: $crate::db::Param = $crate::db::Param::Text(None);
            fn to_param(&self) -> $crate::db::Param {
                $crate::db::ToParam::to_param(self.as_str())
            }
        }

        impl $crate::db::Column for $name {
            fn get(cell: $crate::db::Cell) -> ::repoyard_base::Result<Option<Self>> {
                cell.text()?.map(|word| Self::parse(stringify!($name), &word)).transpose()
            }
        }
    };
}

word_column!(Vcs);
int_column!(JobId, |id| id.0, JobId);
int_column!(KeyId, |id| id.0, KeyId);
int_column!(RepoId, |id| id.0, RepoId);
int_column!(RepoGroupId, |id| id.0, RepoGroupId);
int_column!(UserId, |id| id.0, UserId);
int_column!(UserGroupId, |id| id.0, UserGroupId);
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
    fn get(cell: Cell) -> Result<Option<Self>> {
        cell.text()
    }
}

/// Words joined by spaces, as `string_agg` gives them.
impl Column for Vec<String> {
    fn get(cell: Cell) -> Result<Option<Self>> {
        Ok(Some(cell.text()?.unwrap_or_default().split_whitespace().map(str::to_owned).collect()))
    }
}

/// A value stored as JSON text.
#[derive(Clone, Debug)]
pub struct Json<T>(pub T);

impl<T: DeserializeOwned> Column for Json<T> {
    fn get(cell: Cell) -> Result<Option<Self>> {
        cell.text()?.map(|text| Ok(Self(serde_json::from_str(&text)?))).transpose()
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
