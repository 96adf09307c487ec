//! How each system spells names, types and values.

use std::fmt;

use airlock_contract::{canonical, type_name};
use airlock_dataflow::{Failure, Result, quote_name};
use arrow::datatypes::DataType::{self, *};
use datafusion::common::ScalarValue;

/// The SQL of one system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// PostgreSQL.
    Postgres,
    /// DuckDB.
    DuckDb,
    /// SQLite.
    Sqlite,
    /// BigQuery.
    BigQuery,
    /// Snowflake.
    Snowflake,
    /// SQL Server.
    SqlServer,
}

/// A table's name, with up to two parts before it. Each part tells whether it was in double quotes.
#[derive(Clone, Debug, PartialEq)]
pub struct TableName(pub(crate) Vec<(String, bool)>);

impl TableName {
    /// Reads `orders`, `sales.orders`, or `sales."orders.2024"`.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = vec![(String::new(), false)];
        let mut within = false;
        let mut previous = ' ';
        for c in text.chars() {
            let (part, quoted) = parts.last_mut()?;
            match c {
                '"' if within || *quoted || part.is_empty() => {
                    part.extend((!within && previous == '"').then_some('"'));
                    within = !within;
                    *quoted = true;
                }
                '.' if !within => parts.push(Default::default()),
                _ => part.push(c),
            }
            previous = c;
        }
        let is_sound =
            !within && parts.len() <= 3 && parts.iter().all(|(part, _)| !part.is_empty());
        (is_sound && !text.contains(char::is_control)).then_some(Self(parts))
    }

    /// Another table in the same schema.
    pub(crate) fn sibling(&self, name: String) -> Self {
        Self(
            self.0[..self.0.len() - 1]
                .iter()
                .cloned()
                .chain([(name, true)])
                .collect(),
        )
    }

    /// The same with its first `count` parts in lower case, unless they are in quotes.
    pub(crate) fn lowered(&self, count: usize) -> Self {
        let mut parts = self.0.clone();
        for (part, _) in parts
            .iter_mut()
            .take(count)
            .filter(|(_, is_quoted)| !is_quoted)
        {
            part.make_ascii_lowercase();
        }
        Self(parts)
    }

    pub(crate) fn schema(&self) -> Option<Self> {
        (self.0.len() > 1).then(|| Self(self.0[..self.0.len() - 1].to_vec()))
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &self
                .0
                .iter()
                .map(|(part, _)| part.as_str())
                .collect::<Vec<_>>()
                .join("."),
        )
    }
}

impl Dialect {
    /// Those of ADBC drivers, each with its names in `dialect`, which a driver's own name usually
    /// holds.
    pub const NAMED: [(&'static str, Self); 6] = [
        ("duckdb", Self::DuckDb),
        ("sqlite", Self::Sqlite),
        ("bigquery", Self::BigQuery),
        ("snowflake", Self::Snowflake),
        ("sqlserver", Self::SqlServer),
        ("mssql", Self::SqlServer),
    ];

    pub(crate) fn quote(self, name: &str) -> String {
        match self {
            Self::BigQuery => format!("`{}`", name.replace('\\', "\\\\").replace('`', "\\`")),
            Self::SqlServer => format!("[{}]", name.replace(']', "]]")),
            // In double quotes, SQLite takes the name of a column that is not there for a text.
            Self::Sqlite => format!("`{}`", name.replace('`', "``")),
            _ => quote_name(name),
        }
    }

    /// The name that is stored for one that the user did not quote. Snowflake's users expect
    /// capitals.
    pub(crate) fn folded(self, name: &str) -> String {
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if self == Self::Snowflake && is_plain {
            name.to_ascii_uppercase()
        } else {
            name.to_owned()
        }
    }

    pub(crate) fn parts(self, table: &TableName) -> Vec<String> {
        table
            .0
            .iter()
            .map(|(part, quoted)| {
                if *quoted {
                    part.clone()
                } else {
                    self.folded(part)
                }
            })
            .collect()
    }

    /// `table` without quotes, with the database and the schema of `defaults` where it names none.
    pub(crate) fn qualified(self, table: &TableName, defaults: [Option<&str>; 2]) -> String {
        let own = self.parts(table);
        let lacking = defaults.into_iter().take(3 - own.len()).flatten();
        lacking
            .map(str::to_owned)
            .chain(own)
            .collect::<Vec<_>>()
            .join(".")
    }

    pub(crate) fn table(self, table: &TableName) -> String {
        self.parts(table)
            .iter()
            .map(|part| self.quote(part))
            .collect::<Vec<_>>()
            .join(".")
    }

    /// Whether it has a type of this shape. Other nested values are stored as JSON.
    pub(crate) fn nests(self, data_type: &DataType) -> bool {
        match (self, data_type) {
            (_, flat) if !flat.is_nested() => true,
            (Self::DuckDb, _) => true,
            (Self::Postgres, List(item)) => !item.data_type().is_nested(),
            (Self::BigQuery, List(item)) => {
                !matches!(item.data_type(), List(_)) && self.nests(item.data_type())
            }
            (Self::BigQuery, Struct(fields)) => {
                fields.iter().all(|field| self.nests(field.data_type()))
            }
            _ => false,
        }
    }

    /// The type of a new column.
    pub(crate) fn column_type(self, data_type: &DataType) -> Result<String> {
        let of = |names: [&str; 6]| names[self as usize].to_owned();
        // The names are those of PostgreSQL, DuckDB, SQLite, BigQuery, Snowflake and SQL Server.
        Ok(match data_type {
            _ if !self.nests(data_type) => {
                of(["jsonb", "JSON", "TEXT", "JSON", "VARIANT", "NVARCHAR(MAX)"])
            }
            Boolean => of(["boolean", "BOOLEAN", "BOOLEAN", "BOOL", "BOOLEAN", "BIT"]),
            Int32 => of(["integer", "INTEGER", "INTEGER", "INT64", "INTEGER", "INT"]),
            Int64 => of(["bigint", "BIGINT", "INTEGER", "INT64", "BIGINT", "BIGINT"]),
            Float32 => of(["real", "REAL", "REAL", "FLOAT64", "DOUBLE", "REAL"]),
            Float64 => of([
                "double precision",
                "DOUBLE",
                "REAL",
                "FLOAT64",
                "DOUBLE",
                "FLOAT",
            ]),
            Utf8 | Null => of([
                "text",
                "VARCHAR",
                "TEXT",
                "STRING",
                "VARCHAR",
                "NVARCHAR(MAX)",
            ]),
            Binary => of(["bytea", "BLOB", "BLOB", "BYTES", "BINARY", "VARBINARY(MAX)"]),
            Date32 => "DATE".into(),
            Time64(_) => "TIME".into(),
            Timestamp(_, None) => of([
                "timestamp",
                "TIMESTAMP",
                "DATETIME",
                "DATETIME",
                "TIMESTAMP_NTZ",
                "DATETIME2",
            ]),
            Timestamp(..) => of([
                "timestamptz",
                "TIMESTAMPTZ",
                "TIMESTAMP",
                "TIMESTAMP",
                "TIMESTAMP_TZ",
                "DATETIMEOFFSET",
            ]),
            Decimal128(precision, scale @ 0..) => match self {
                Self::BigQuery
                    if *scale <= 9 && i16::from(*precision) - i16::from(*scale) <= 29 =>
                {
                    "NUMERIC".into()
                }
                Self::BigQuery => "BIGNUMERIC".into(),
                // Without TEXT in its name, SQLite would keep 15 digits.
                Self::Sqlite => format!("DECIMAL_TEXT({precision},{scale})"),
                _ => format!("DECIMAL({precision},{scale})"),
            },
            List(item) if self == Self::BigQuery => {
                format!("ARRAY<{}>", self.column_type(item.data_type())?)
            }
            List(item) => format!("{}[]", self.column_type(item.data_type())?),
            Struct(fields) if self == Self::BigQuery => {
                format!("STRUCT<{}>", self.members(fields)?)
            }
            Struct(fields) => format!("STRUCT({})", self.members(fields)?),
            Map(entry, _) if let Struct(pair) = entry.data_type() => {
                format!(
                    "MAP({}, {})",
                    self.column_type(pair[0].data_type())?,
                    self.column_type(pair[1].data_type())?
                )
            }
            other => {
                let name = type_name(&canonical(other));
                return Err(Failure::new(format!(
                    "no column type is known for {name}; convert it, with SQL's CAST"
                )));
            }
        })
    }

    /// A whole number, a date or a timestamp. Nothing else is ever written into SQL.
    pub(crate) fn literal(self, value: &ScalarValue) -> Option<String> {
        let text = match value {
            ScalarValue::Int32(number) => return Some((*number)?.to_string()),
            ScalarValue::Int64(number) => return Some((*number)?.to_string()),
            ScalarValue::Decimal128(number, _, 0) => return Some((*number)?.to_string()),
            ScalarValue::Date32(days) => chrono::NaiveDate::from_epoch_days((*days)?)?.to_string(),
            ScalarValue::TimestampMicrosecond(count, zone) => {
                let time = chrono::DateTime::from_timestamp_micros((*count)?)?
                    .format("%Y-%m-%d %H:%M:%S%.6f");
                format!("{time}{}", zone.as_ref().map_or("", |_| "+00:00"))
            }
            _ => return None,
        };
        // A year before 1 or after 9999 is spelled differently everywhere.
        text.starts_with(|c: char| c.is_ascii_digit())
            .then_some(())
            .filter(|()| !text.starts_with("0000"))?;
        let data_type = self.column_type(&value.data_type()).ok()?;
        Some(if self == Self::Sqlite {
            format!("'{text}'")
        } else {
            format!("CAST('{text}' AS {data_type})")
        })
    }

    pub(crate) fn boolean(self, value: bool) -> String {
        if self == Self::SqlServer {
            u8::from(value).to_string()
        } else {
            value.to_string()
        }
    }
}

impl Dialect {
    /// A struct's fields, each with its type.
    fn members(self, fields: &arrow::datatypes::Fields) -> Result<String> {
        let mut members = Vec::new();
        for field in fields {
            let column_type = self.column_type(field.data_type())?;
            members.push(format!("{} {column_type}", self.quote(field.name())));
        }
        Ok(members.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_names() {
        let table = |dialect: Dialect, text| dialect.table(&TableName::parse(text).unwrap());
        assert_eq!(
            table(Dialect::Postgres, r#"Sales."a.""b""#),
            r#""Sales"."a.""b""#
        );
        assert_eq!(
            table(Dialect::Snowflake, r#"sales."orders""#),
            r#""SALES"."orders""#
        );
        assert_eq!(
            table(Dialect::SqlServer, "x]; drop table y"),
            "[x]]; drop table y]"
        );
        assert_eq!(table(Dialect::BigQuery, r"a\`b"), r"`a\\\`b`");
        assert!(
            ["", "a..b", "\"a", "a.b.c.d", "a\0"]
                .iter()
                .all(|text| TableName::parse(text).is_none())
        );
    }
}
