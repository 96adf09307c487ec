//! The SQL that moves a staging table's rows into the target. In it, `t` is the target and `s` the
//! staging table.

use airlock_connectors::load::{END, IS_CURRENT, LOAD_COLUMNS, LoadType, OPEN_END, START};
use airlock_dataflow::{Failure, Result};
use arrow::datatypes::{DataType, Schema};
use chrono::NaiveDate;
use datafusion::common::ScalarValue;

use crate::pairing::Pairing;
use crate::sameness::same;
use crate::sqlite_moments::{is_moment, reconciliation};
use crate::{Dialect, TableName, Target, sql_server};

pub(crate) struct Script {
    pub(crate) target: Target,
    pub(crate) exists: bool,
    pub(crate) staging: TableName,
    /// The input's names for the staging table's columns.
    pub(crate) inputs: Vec<String>,
    /// Those of them that the table has already.
    pub(crate) existing: Vec<StagedColumn>,
    /// What makes the table or adds its new columns.
    pub(crate) definitions: Vec<String>,
    /// Variables that `changes` use, which BigQuery wants at the start of a script.
    pub(crate) declarations: Vec<String>,
    pub(crate) changes: Vec<String>,
}

/// A column of the staging table that goes into one of the target.
pub(crate) struct StagedColumn {
    pub(crate) staged_name: String,
    pub(crate) target_name: String,
}

/// A column of the target, and what it is to be.
struct Value<'a> {
    pairing: &'a Pairing,
    name: String,
    sql: String,
}

struct Writer<'a> {
    dialect: Dialect,
    target: &'a Target,
    table: String,
    staging: String,
    values: Vec<Value<'a>>,
}

fn joined(parts: impl Iterator<Item = String>, separator: &str) -> String {
    parts.collect::<Vec<_>>().join(separator)
}

/// A staged column as the target's type.
fn cast(staged: String, pairing: &Pairing, dialect: Dialect) -> String {
    let native = pairing.native.as_deref();
    match (dialect, native.and_then(|native| native.split('(').next())) {
        (Dialect::BigQuery, Some("GEOGRAPHY"))
            if *pairing.field.data_type() == DataType::Binary =>
        {
            format!("ST_GEOGFROMWKB({staged})")
        }
        (Dialect::BigQuery, Some("GEOGRAPHY")) => format!("ST_GEOGFROMTEXT({staged})"),
        (Dialect::BigQuery, Some("JSON")) => format!("PARSE_JSON({staged})"),
        (Dialect::BigQuery, Some(name)) => format!("CAST({staged} AS {name})"),
        (Dialect::Snowflake, _) if pairing.is_nested => format!("PARSE_JSON({staged})"),
        _ => native.map_or(staged.clone(), |native| {
            format!("CAST({staged} AS {native})")
        }),
    }
}

impl Script {
    pub(crate) fn new(
        dialect: Dialect,
        target: &Target,
        pairings: &[Pairing],
        exists: bool,
        staged: &Schema,
        date: NaiveDate,
    ) -> Result<Self> {
        let name = dialect.folded(&format!(
            "airlock_staging_{}",
            uuid::Uuid::new_v4().simple()
        ));
        let staging = if Self::stages_apart(dialect) {
            TableName(vec![(name, true)])
        } else {
            target.table.sibling(name)
        };
        let today = date_literal(dialect, date.to_epoch_days())?;
        let open_end = date_literal(dialect, OPEN_END)?;
        let values = pairings.iter().map(|pairing| {
            let Pairing { input, field, .. } = pairing;
            let sql = match staged.index_of(input) {
                Ok(index) => cast(format!("s.c{index}"), pairing, dialect),
                Err(_) if input == START => today.clone(),
                Err(_) if input == END => open_end.clone(),
                Err(_) => dialect.boolean(true),
            };
            Value {
                pairing,
                name: dialect.quote(field.name()),
                sql,
            }
        });
        let table = dialect.table(&target.table);
        let values = values.collect();
        let writer = Writer {
            dialect,
            target,
            table,
            staging: dialect.table(&staging),
            values,
        };
        let inputs = staged
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect();
        let existing = pairings.iter().filter(|pairing| pairing.new.is_none());
        let existing = existing.filter_map(|pairing| {
            Some(StagedColumn {
                staged_name: format!("c{}", staged.index_of(&pairing.input).ok()?),
                target_name: pairing.field.name().clone(),
            })
        });
        let definitions = writer.definitions(exists);
        let changes = [writer.preparations(), writer.changes(&today)].concat();
        Ok(Self {
            target: target.clone(),
            exists,
            staging,
            inputs,
            existing: existing.collect(),
            definitions,
            declarations: writer.declarations(),
            changes,
        })
    }

    /// Whether the staging table is a temporary one, which goes with the connection.
    pub(crate) fn stages_apart(dialect: Dialect) -> bool {
        matches!(
            dialect,
            Dialect::Postgres | Dialect::DuckDb | Dialect::Sqlite
        )
    }

    pub(crate) fn summary(&self, rows: u64) -> String {
        format!(
            "{}: {} of {}",
            self.target.table,
            self.target.load_type.name(),
            airlock_text::counted(rows, "row")
        )
    }
}

impl Writer<'_> {
    fn among<'a>(&'a self, inputs: &'a [String]) -> impl Iterator<Item = &'a Value<'a>> {
        self.values
            .iter()
            .filter(|value| inputs.contains(&value.pairing.input))
    }

    fn definitions(&self, exists: bool) -> Vec<String> {
        let Self {
            dialect,
            target,
            table,
            ..
        } = self;
        let new = self
            .values
            .iter()
            .filter_map(|value| Some(format!("{} {}", value.name, value.pairing.new.as_ref()?)));
        if exists {
            let add = if *dialect == Dialect::SqlServer {
                "ADD"
            } else {
                "ADD COLUMN"
            };
            return new
                .map(|column| format!("ALTER TABLE {table} {add} {column}"))
                .collect();
        }
        let keys = joined(
            self.among(&target.merge_keys).map(|key| key.name.clone()),
            ", ",
        );
        let is_indexed = matches!(
            dialect,
            Dialect::Postgres | Dialect::Sqlite | Dialect::SqlServer
        );
        let key = (target.load_type == LoadType::Merge && is_indexed)
            .then(|| format!("PRIMARY KEY ({keys})"));
        let is_day = |value: &&Value<'_>| {
            *dialect == Dialect::BigQuery && value.pairing.new.as_deref() == Some("DATE")
        };
        let by_day = self
            .among(&target.partition_columns)
            .find(is_day)
            .map(|day| format!(" PARTITION BY {}", day.name));
        // In PostgreSQL, even asking for a schema that is there takes the right to make one.
        let schema = target
            .table
            .schema()
            .filter(|_| matches!(dialect, Dialect::DuckDb));
        let schema =
            schema.map(|schema| format!("CREATE SCHEMA IF NOT EXISTS {}", dialect.table(&schema)));
        let create = format!(
            "CREATE TABLE {table} ({}){}",
            joined(new.chain(key), ", "),
            by_day.unwrap_or_default()
        );
        schema.into_iter().chain([create]).collect()
    }

    /// The partition columns by which BigQuery can leave partitions unread, each with a variable's
    /// name.
    fn pruning_columns(&self) -> impl Iterator<Item = (&Value<'_>, String)> {
        let prunes = self.dialect == Dialect::BigQuery
            && self.target.load_type == LoadType::PartitionOverwrite;
        let columns = self
            .among(&self.target.partition_columns)
            .filter(move |value| {
                let data_type = value.pairing.field.data_type();
                prunes && (is_moment(data_type) || data_type.is_integer())
            });
        columns
            .enumerate()
            .map(|(index, value)| (value, format!("airlock_partitions_{index}")))
    }

    /// BigQuery prunes by a variable, but not by a subquery.
    fn declarations(&self) -> Vec<String> {
        let declarations = self.pruning_columns().map(|(value, variable)| {
            format!(
                "DECLARE {variable} DEFAULT (SELECT ARRAY_AGG(DISTINCT {} IGNORE NULLS) FROM {} AS s)",
                value.sql, self.staging
            )
        });
        declarations.collect()
    }

    /// What comes first in the transaction.
    fn preparations(&self) -> Vec<String> {
        let compared = match self.target.load_type {
            LoadType::PartitionOverwrite => &self.target.partition_columns[..],
            keyed if keyed.is_keyed() => &self.target.merge_keys,
            _ => &[],
        };
        let overwrites = matches!(
            self.target.load_type,
            LoadType::Overwrite | LoadType::PartitionOverwrite
        );
        if self.dialect == Dialect::SqlServer && overwrites {
            return vec![sql_server::refuse_cascade(&self.table)];
        }
        if self.dialect != Dialect::Sqlite {
            return Vec::new();
        }
        let moments = self.among(compared).filter(|value| {
            value.pairing.new.is_none() && is_moment(value.pairing.field.data_type())
        });
        let statements = moments.filter_map(|value| {
            let staged = value.sql.strip_prefix("s.")?;
            Some(reconciliation(
                &self.table,
                &value.name,
                &self.staging,
                staged,
            ))
        });
        statements.flatten().collect()
    }

    fn delete(&self, staged: &str, condition: &str) -> String {
        let table = &self.table;
        let first = if self.dialect == Dialect::SqlServer {
            "DELETE t"
        } else {
            "DELETE"
        };
        format!(
            "{first} FROM {table} AS t WHERE EXISTS (SELECT 1 FROM {staged} AS s WHERE {condition})"
        )
    }

    fn update(&self, settings: &str, condition: &str) -> String {
        let Self { table, staging, .. } = self;
        match self.dialect {
            Dialect::SqlServer => {
                format!(
                    "UPDATE t SET {settings} FROM {table} AS t, {staging} AS s WHERE {condition}"
                )
            }
            _ => {
                format!("UPDATE {table} AS t SET {settings} FROM {staging} AS s WHERE {condition}")
            }
        }
    }

    fn changes(&self, today: &str) -> Vec<String> {
        let table = &self.table;
        match self.target.load_type {
            LoadType::Overwrite => vec![format!("DELETE FROM {table} WHERE 1 = 1"), self.insert()],
            LoadType::PartitionOverwrite => vec![self.delete_arrived_partitions(), self.insert()],
            LoadType::Merge => self.merge(),
            LoadType::Scd2 => self.scd2(today),
            _ => vec![self.insert()],
        }
    }

    /// Of all staged rows. A `WHERE` may follow.
    fn insert(&self) -> String {
        let Self {
            table,
            staging,
            values,
            ..
        } = self;
        let names = joined(values.iter().map(|value| value.name.clone()), ", ");
        let sql = joined(values.iter().map(|value| value.sql.clone()), ", ");
        let into = format!("INSERT INTO {table} ({names})");
        let select = format!("SELECT {sql} FROM {staging} AS s");
        // A merge brings its own keys, also to a column that numbers rows itself.
        match (self.target.load_type, self.dialect) {
            (LoadType::Merge, Dialect::Postgres) => {
                format!("{into} OVERRIDING SYSTEM VALUE {select}")
            }
            (LoadType::Merge, Dialect::SqlServer) => {
                let keys = self.among(&self.target.merge_keys);
                let keys = keys.map(|key| key.pairing.field.name().as_str());
                format!("{}{into} {select}", sql_server::allow_identity(table, keys))
            }
            _ => format!("{into} {select}"),
        }
    }

    /// Of the staged rows that are not to be deleted, and for which no row of the table is `found`.
    fn insert_unless(&self, found: &str) -> String {
        let insert = self.insert();
        let stays = self.is_gone(false);
        let table = &self.table;
        format!("{insert} WHERE {stays} AND NOT EXISTS (SELECT 1 FROM {table} AS t WHERE {found})")
    }

    /// The condition on a staged row's `delete_when`.
    fn is_gone(&self, flag: bool) -> String {
        format!("s.gone = {}", self.dialect.boolean(flag))
    }

    fn keys_match(&self) -> String {
        let keys = self.among(&self.target.merge_keys);
        joined(
            keys.map(|key| format!("t.{} = {}", key.name, key.sql)),
            " AND ",
        )
    }

    fn non_keys(&self) -> impl Iterator<Item = &Value<'_>> {
        let values = self.values.iter();
        values.filter(|value| !self.target.merge_keys.contains(&value.pairing.input))
    }

    /// The table's quoted name for the `input` column.
    fn name_of(&self, input: &str) -> &str {
        let found = self
            .values
            .iter()
            .find(|value| value.pairing.input == input);
        found.map_or("", |value| &value.name)
    }

    fn delete_arrived_partitions(&self) -> String {
        let Self { table, staging, .. } = self;
        let columns = Vec::from_iter(self.among(&self.target.partition_columns));
        let staged = columns
            .iter()
            .map(|value| format!("{} AS {}", value.sql, value.name));
        let arrived = format!(
            "(SELECT DISTINCT {} FROM {staging} AS s)",
            joined(staged, ", ")
        );
        let equalities = columns.iter().map(|Value { name, .. }| match self.dialect {
            // It needs an equality, and no OR.
            Dialect::BigQuery => format!("TO_JSON_STRING(t.{name}) = TO_JSON_STRING(s.{name})"),
            _ => format!("(t.{name} = s.{name} OR t.{name} IS NULL AND s.{name} IS NULL)"),
        });
        let condition = joined(equalities, " AND ");
        match self.dialect {
            Dialect::BigQuery => {
                let mut delete = self.delete(&arrived, &condition);
                for (Value { name, .. }, variable) in self.pruning_columns() {
                    delete += &format!(" AND (t.{name} IN UNNEST({variable}) OR t.{name} IS NULL)");
                }
                delete
            }
            Dialect::Snowflake => {
                format!("DELETE FROM {table} AS t USING {arrived} AS s WHERE {condition}")
            }
            _ => self.delete(&arrived, &condition),
        }
    }

    fn merge(&self) -> Vec<String> {
        let keys = self.keys_match();
        let gone = format!("{keys} AND {}", self.is_gone(true));
        let mut statements = vec![self.delete(&self.staging, &gone)];
        let settings = self
            .non_keys()
            .map(|value| format!("{} = {}", value.name, value.sql));
        let settings = joined(settings, ", ");
        // A table may have only keys.
        if !settings.is_empty() {
            let stays = format!("{keys} AND {}", self.is_gone(false));
            statements.push(self.update(&settings, &stays));
        }
        statements.push(self.insert_unless(&keys));
        statements
    }

    /// The insert follows the update, and so sees no current row for a key that has changed.
    fn scd2(&self, today: &str) -> Vec<String> {
        let bookkeeping = [LOAD_COLUMNS, [START, END, IS_CURRENT]].concat();
        let mut unchanged = Vec::new();
        for value in self.non_keys() {
            if !bookkeeping.contains(&value.pairing.input.as_str()) {
                let stored = format!("t.{}", value.name);
                unchanged.push(same(&stored, &value.sql, value.pairing, self.dialect));
            }
        }
        unchanged.push(self.is_gone(false));
        let unchanged = unchanged.join(" AND ");

        let is_current = self.name_of(IS_CURRENT);
        let [yes, no] = [true, false].map(|flag| self.dialect.boolean(flag));
        let current = format!("{} AND t.{is_current} = {yes}", self.keys_match());
        let closed = format!("{} = {today}, {is_current} = {no}", self.name_of(END));
        vec![
            self.update(&closed, &format!("{current} AND NOT ({unchanged})")),
            self.insert_unless(&current),
        ]
    }
}

fn date_literal(dialect: Dialect, epoch_days: i32) -> Result<String> {
    let literal = dialect.literal(&ScalarValue::Date32(Some(epoch_days)));
    literal.ok_or_else(|| Failure::new("the date is out of range"))
}
