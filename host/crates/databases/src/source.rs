//! Reading a table or a query.

use std::sync::Arc;

use airlock_contract::Tz;
use airlock_dataflow::{
    BatchSource, Comparison, Context, Failure, Parallelism, Pushdown, Result, Rows, Splits,
};
use arrow::array::AsArray;
use arrow::datatypes::{DataType, Field, Fields, Int64Type, Schema, SchemaRef};
use futures::{StreamExt, TryStreamExt};

use crate::conform::{conformed, may_become};
use crate::query_text::check_one_query;
use crate::{Column, Database, Dialect, TableName, sql_server};

/// Snowflake has no integers but decimals without a fraction.
pub fn is_whole(data_type: &DataType) -> bool {
    data_type.is_integer() || matches!(data_type, DataType::Decimal128(_, 0))
}

/// What to read.
#[derive(Clone, Debug)]
pub enum Relation {
    /// A table or a view.
    Table(TableName),
    /// One query, in the database's own SQL.
    Query(String),
}

impl Relation {
    /// Checks that `text` is one statement, as far as that can be told without knowing the dialect.
    pub fn query(text: &str) -> Result<Self> {
        let text = text.trim_matches(|c: char| c == ';' || c.is_whitespace());
        check_one_query(text, None)?;
        Ok(Self::Query(text.to_owned()))
    }

    /// A query for `columns` of it, which a WHERE clause may follow.
    pub(crate) fn select(&self, columns: &str, dialect: Dialect) -> String {
        let (with, from) = match self {
            Self::Query(query) if dialect == Dialect::SqlServer => {
                sql_server::as_derived_table(query)
            }
            _ => ("", self.sql(dialect)),
        };
        format!("{with}SELECT {columns} FROM {from}")
    }

    /// As it stands after FROM.
    pub(crate) fn sql(&self, dialect: Dialect) -> String {
        match self {
            Self::Table(name) => dialect.table(name),
            Self::Query(query) => format!("({query}\n) q"),
        }
    }
}

/// A table or a query whose columns are known. The server gets the pushdown's columns, and its
/// simpler filters.
#[derive(Clone)]
pub struct DatabaseSource {
    database: Database,
    relation: Relation,
    columns: Arc<Vec<Column>>,
    zone: Tz,
}

impl Database {
    /// Finds the columns of `relation`. Those that the server leaves open take their `declared`
    /// types.
    pub async fn source(
        &self,
        relation: Relation,
        declared: &Fields,
        zone: Tz,
    ) -> Result<DatabaseSource> {
        if let Relation::Query(text) = &relation {
            check_one_query(text, Some(self.0.dialect()))?;
        }
        let relation = match relation {
            Relation::Table(name) => Relation::Table(self.0.resolve(&name).await.at(self)?),
            query => query,
        };
        let Some(mut columns) = self.0.columns(&relation).await.at(self)? else {
            let table = relation.sql(self.0.dialect());
            return Err(Failure::new(format!("{self} has no table {table}")));
        };
        for index in 0..columns.len() {
            let name = columns[index].field.name().clone();
            if columns[..index]
                .iter()
                .any(|earlier| *earlier.field.name() == name)
            {
                return Err(Failure::new(format!(
                    "the query gives two columns called `{name}`; rename one with AS"
                )));
            }
            let Column {
                field,
                sent,
                is_loose,
                ..
            } = &mut columns[index];
            match declared.find(&name).map(|(_, own)| own.data_type()) {
                Some(own) if *is_loose && (may_become(sent, own) || *own == DataType::Boolean) => {
                    *field = Field::new(name, own.clone(), true);
                }
                None if *is_loose && self.0.dialect() == Dialect::Postgres => tracing::info!(
                    "`{name}` is a numeric of no fixed size, and is read as text; `output_schema` can make it a decimal"
                ),
                _ => {}
            }
        }
        Ok(DatabaseSource {
            database: self.clone(),
            relation,
            columns: Arc::new(columns),
            zone,
        })
    }
}

impl DatabaseSource {
    fn column(&self, name: &str) -> Option<&Column> {
        self.columns
            .iter()
            .find(|column| column.field.name() == name)
    }

    /// Whether the server orders its values as we do. SQLite compares dates as text, in whatever
    /// spelling.
    fn is_ordered(&self, column: &Column) -> bool {
        column.sent == *column.field.data_type()
            && (is_whole(&column.sent) || column.sent.is_temporal())
    }

    fn select(&self, columns: &[Column], conditions: &[String], parallelism: Parallelism) -> Rows {
        let dialect = self.database.0.dialect();
        let schema = |of: fn(&Column) -> Field| {
            Arc::new(Schema::new(columns.iter().map(of).collect::<Vec<_>>()))
        };
        let sent = schema(|column| Field::new(column.field.name(), column.sent.clone(), true));
        let listed = columns
            .iter()
            .enumerate()
            .map(|(index, column)| format!("{} AS c{index}", column.select));
        let mut query = self
            .relation
            .select(&listed.collect::<Vec<_>>().join(", "), dialect);
        if !conditions.is_empty() {
            query += &format!(" WHERE {}", conditions.join(" AND "));
        }
        let wanted = schema(|column| column.field.clone());
        let database = self.database.clone();
        let rows = conformed(
            Arc::clone(&database.0).read(query, &sent, parallelism),
            &wanted,
            self.zone,
        );
        Rows::new(&wanted, rows.map(move |batch| batch.at(&database)))
    }

    /// The greatest value of a column of whole numbers, dates or timestamps, as Arrow counts it.
    pub async fn greatest(&self, name: &str) -> Result<Option<i64>> {
        self.extreme(name, "max", i64::max).await
    }

    /// The least, likewise.
    pub async fn least(&self, name: &str) -> Result<Option<i64>> {
        self.extreme(name, "min", i64::min).await
    }

    fn known_column(&self, name: &str) -> Result<&Column> {
        self.column(name)
            .ok_or_else(|| Failure::new(format!("there is no column `{name}`")))
    }

    /// The server finds it by `aggregate` where it can, and else `choose` does.
    async fn extreme(
        &self,
        name: &str,
        aggregate: &str,
        choose: fn(i64, i64) -> i64,
    ) -> Result<Option<i64>> {
        let mut column = self.known_column(name)?.clone();
        if self.is_ordered(&column) {
            column.select = format!("{aggregate}({})", column.select);
        }
        let mut rows = self.select(&[column], &[], Parallelism::new(1, usize::MAX));
        let mut found = None;
        while let Some(batch) = rows.try_next().await? {
            let counts = airlock_contract::convert(batch.column(0), &DataType::Int64, Tz::UTC)
                .map_err(|error| Failure::new(format!("the cursor `{name}`: {}", error.reason)))?;
            found = counts
                .as_primitive::<Int64Type>()
                .iter()
                .flatten()
                .chain(found)
                .reduce(choose);
        }
        Ok(found)
    }

    /// A checksum of the rows whose whole number in the column `name` is `value`, in any order.
    /// Targets store it, so it must not change for the same rows.
    pub async fn checksum_at(&self, name: &str, value: i64) -> Result<i64> {
        let column = self.known_column(name)?;
        if !self.is_ordered(column) {
            return Ok(0);
        }
        let condition = format!("{} = {value}", column.select);
        let mut rows = self.select(&self.columns, &[condition], Parallelism::new(1, usize::MAX));
        let mut sum = 0u32;
        while let Some(batch) = rows.try_next().await? {
            for row in airlock_formats::rows_of(&batch).map_err(Failure::new)? {
                sum = sum.wrapping_add(crc32fast::hash(row.as_bytes()));
            }
        }
        Ok(sum.into())
    }

    /// A number that changes when the table is truncated, rewritten or made anew, if the server has
    /// one.
    pub async fn storage_id(&self) -> Result<Option<i64>> {
        match &self.relation {
            Relation::Table(table) => self.database.0.storage_id(table).await.at(&self.database),
            Relation::Query(_) => Ok(None),
        }
    }
}

impl BatchSource for DatabaseSource {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(
            self.columns
                .iter()
                .map(|column| column.field.clone())
                .collect::<Vec<_>>(),
        ))
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        self.read(pushdown, Parallelism::default())
    }

    fn splits(&self, pushdown: &Pushdown, parallelism: Parallelism) -> Splits {
        let wanted = pushdown.project(&self.schema());
        let mut columns: Vec<Column> = wanted
            .fields()
            .iter()
            .filter_map(|f| self.column(f.name()))
            .cloned()
            .collect();
        if columns.is_empty() {
            columns.push(Column::plain(
                Field::new("", DataType::Int32, true),
                "1".into(),
            ));
        }
        let comparisons = pushdown.comparisons().into_iter();
        let conditions = Vec::from_iter(comparisons.filter_map(|each| self.condition(&each)));
        self.select(&columns, &conditions, parallelism).into()
    }
}

impl DatabaseSource {
    /// `comparison` in the server's SQL, if the server is sure to compare as the engine does.
    fn condition(&self, comparison: &Comparison) -> Option<String> {
        let column = self.column(&comparison.column)?;
        if !self.is_ordered(column) || column.sent != comparison.value.data_type() {
            return None;
        }
        let value = self.database.0.dialect().literal(&comparison.value)?;
        Some(format!("{} {} {value}", column.select, comparison.operator))
    }
}
