//! Values that go to a database, and rows that come back.

use std::borrow::Cow;
use std::sync::Arc;

use serde::de::value::{Error as MappingError, MapDeserializer};
use serde::de::{DeserializeOwned, IntoDeserializer, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use sqlx::{Column, ColumnIndex, Decode, Type, ValueRef};

use crate::Error;

/// A parameter or a cell. Penstock's tables hold only 64-bit integers and text.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(untagged)]
pub enum SqlValue<'a> {
    Int(i64),
    Text(Cow<'a, str>),
}

impl SqlValue<'_> {
    /// Returns the number, or 0 for text.
    pub fn as_int(&self) -> i64 {
        match self {
            Self::Int(number) => *number,
            Self::Text(_) => 0,
        }
    }

    /// Returns the text, which is empty for a number.
    pub fn as_text(&self) -> &str {
        match self {
            Self::Int(_) => "",
            Self::Text(text) => text,
        }
    }

    /// Returns the text, or a number's digits.
    pub fn into_text(self) -> String {
        match self {
            Self::Int(number) => number.to_string(),
            Self::Text(text) => text.into_owned(),
        }
    }
}

impl From<i64> for SqlValue<'_> {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl<'a, T: AsRef<str> + ?Sized> From<&'a T> for SqlValue<'a> {
    fn from(text: &'a T) -> Self {
        Self::Text(text.as_ref().into())
    }
}

/// One row of an answer, whose cells are known by the names of their columns.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    names: Arc<[String]>,
    values: Vec<SqlValue<'static>>,
    /// The column after the one that was taken last. Most readers take them in order.
    next_column: usize,
}

impl Row {
    /// Makes a row from the names that a whole answer shares, and a value for each.
    pub fn new(names: Arc<[String]>, values: Vec<SqlValue<'static>>) -> Self {
        Self {
            names,
            values,
            next_column: 0,
        }
    }

    /// Returns the cell of this column, if the statement selected it.
    pub fn get(&self, name: &str) -> Option<&SqlValue<'static>> {
        let index = self.names.iter().position(|column| column == name)?;
        self.values.get(index)
    }

    /// Moves the cell of this column out of the row.
    pub fn take(&mut self, name: &str) -> Option<SqlValue<'static>> {
        let mut columns = (self.next_column..self.names.len()).chain(0..self.next_column);
        let index = columns.find(|index| self.names[*index] == name)?;
        self.next_column = index + 1;
        let cell = self.values.get_mut(index)?;
        Some(std::mem::replace(cell, SqlValue::Int(0)))
    }

    /// Fills a struct whose fields are named as the columns are.
    pub fn parse<T: DeserializeOwned>(self) -> Result<T, Error> {
        let names = self.names.iter().map(String::as_str);
        let cells = names.zip(self.values.into_iter().map(CellDeserializer));
        // serde's message may quote a cell, such as the hash of a password.
        T::deserialize(MapDeserializer::new(cells))
            .map_err(|_| Error::Unavailable("a row has other columns than expected".into()))
    }

    /// Converts an answer of either driver. A NULL becomes empty text, which counts as 0.
    pub fn from_sqlx<R>(rows: Vec<R>) -> Result<Vec<Self>, Error>
    where
        R: sqlx::Row,
        usize: ColumnIndex<R>,
        i64: Type<R::Database> + for<'r> Decode<'r, R::Database>,
        String: Type<R::Database> + for<'r> Decode<'r, R::Database>,
    {
        let Some(first) = rows.first() else {
            return Ok(Vec::new());
        };
        let columns = first.columns().iter();
        let names: Arc<[String]> = columns.map(|column| column.name().to_owned()).collect();

        let mut converted = Vec::with_capacity(rows.len());
        for row in rows {
            let mut values = Vec::with_capacity(names.len());
            for index in 0..names.len() {
                let cell = row.try_get_raw(index)?;
                values.push(if cell.is_null() {
                    SqlValue::Text("".into())
                } else if i64::compatible(&cell.type_info()) {
                    SqlValue::Int(row.try_get(index)?)
                } else {
                    SqlValue::Text(row.try_get::<String, _>(index)?.into())
                });
            }
            converted.push(Self::new(names.clone(), values));
        }
        Ok(converted)
    }
}

/// Hands one cell to serde.
struct CellDeserializer(SqlValue<'static>);

impl<'de> Deserializer<'de> for CellDeserializer {
    type Error = MappingError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MappingError> {
        match self.0 {
            SqlValue::Int(number) => visitor.visit_i64(number),
            SqlValue::Text(text) => visitor.visit_string(text.into_owned()),
        }
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl IntoDeserializer<'_, MappingError> for CellDeserializer {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Deserialize)]
    struct Person {
        name: String,
        age: u64,
    }

    fn row(age: SqlValue<'static>) -> Row {
        let names = ["age", "other", "name"].map(String::from);
        Row::new(names.into(), vec![age, 1.into(), "Ada".into()])
    }

    #[test]
    fn fields_are_filled_by_name_in_any_order() {
        let person: Person = row(36.into()).parse().unwrap();
        assert_eq!(person.name, "Ada");
        assert_eq!(person.age, 36);
    }

    #[test]
    fn a_cell_of_the_wrong_type_is_not_quoted() {
        let error = row("hunter2".into()).parse::<Person>().unwrap_err();
        assert!(!error.to_string().contains("hunter2"));
    }
}
