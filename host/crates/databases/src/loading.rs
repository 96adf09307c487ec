//! Loading a table: which of its columns takes which of the input's, and in what type.

use std::sync::Arc;

use airlock_connectors::Staged;
use airlock_connectors::load::{DELETE_FLAG, LoadType, MergeSource, Vanished, columns_of};
use airlock_contract::{Difference, Mismatch, Tz, list_of, type_name};
use airlock_dataflow::{Context, Failure, Result, Rows, Workspace};
use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use chrono::NaiveDate;

use crate::conform::{conformed, may_become, plain};
use crate::pairing::Pairing;
use crate::script::Script;
use crate::{Column, Database, Dialect, Relation, Target, losses, postgres, sqlite_moments};

const BIGQUERY_TYPES: &str = "BIGNUMERIC BOOL BOOLEAN BYTES DATE DATETIME FLOAT64 GEOGRAPHY INT64 INTEGER JSON NUMERIC STRING TIME TIMESTAMP";

/// The stated `bigquery_type`.
fn bigquery_type(field: &Field) -> Result<Option<String>> {
    let Some(stated) = field
        .metadata()
        .get("bigquery_type")
        .map(|name| name.trim().to_ascii_uppercase())
    else {
        return Ok(None);
    };
    let (name, size) = stated.split_once('(').unwrap_or((&stated, ")"));
    let is_size = size
        .strip_suffix(')')
        .is_some_and(|size| size.chars().all(|c| c.is_ascii_digit() || ", ".contains(c)));
    if is_size && BIGQUERY_TYPES.split(' ').any(|known| known == name) {
        return Ok(Some(stated));
    }
    let help = airlock_text::did_you_mean(name, BIGQUERY_TYPES.split(' '));
    Err(Failure::new(format!(
        "{} is not a `bigquery_type`; {help}",
        airlock_text::quoted(&stated)
    )))
}

/// The type in which values of `data_type` are staged.
fn staged_type(data_type: &DataType, dialect: Dialect) -> DataType {
    match (data_type, dialect) {
        _ if !dialect.nests(data_type) => DataType::Utf8,
        (DataType::Null, _) | (DataType::Decimal128(..), Dialect::Postgres | Dialect::Sqlite) => {
            DataType::Utf8
        }
        (DataType::List(item), Dialect::Postgres) => {
            list_of(staged_type(item.data_type(), dialect))
        }
        (moment, Dialect::Sqlite) if moment.is_temporal() => DataType::Utf8,
        _ => data_type.clone(),
    }
}

impl Target {
    fn pairing(&self, field: &Field, known: Option<&Column>, dialect: Dialect) -> Result<Pairing> {
        let input = field.name().clone();
        let own = plain(field.data_type());
        let stated = match dialect {
            Dialect::BigQuery => bigquery_type(field)?,
            Dialect::Postgres if known.is_none() => postgres::kept_type(field),
            _ => None,
        };
        let is_nested = own.is_nested();
        let Some(known) = known else {
            let is_key =
                self.merge_keys.contains(&input) || self.partition_columns.contains(&input);
            let new = match stated
                .clone()
                .map_or_else(|| dialect.column_type(&own), Ok)?
            {
                // SQL Server cannot index a longer one.
                text if text == "NVARCHAR(MAX)" && is_key => "NVARCHAR(450)".into(),
                other => other,
            };
            let is_cast = dialect == Dialect::Postgres
                || (dialect == Dialect::BigQuery && !dialect.nests(&own));
            let native = stated.or(is_cast.then(|| new.clone()));
            return Ok(Pairing {
                field: Field::new(dialect.folded(&input), own, true),
                input,
                new: Some(new),
                native,
                is_nested,
                loss: None,
                example: None,
            });
        };
        let data_type = if stated.is_some() {
            own
        } else {
            known.field.data_type().clone()
        };
        let field = Field::new(known.field.name(), data_type, true);
        Ok(Pairing {
            input,
            field,
            new: None,
            native: stated.or(known.native.clone()),
            loss: known.loss,
            example: known.example.clone(),
            is_nested,
        })
    }

    /// Names match exactly, or else in another case.
    fn pairings(
        &self,
        existing: Option<&[Column]>,
        input: &Schema,
        dialect: Dialect,
    ) -> Result<Vec<Pairing>> {
        let mut pairings = Vec::<Pairing>::new();
        let mut differences = Vec::new();
        for field in columns_of(input, self.load_type).fields() {
            let name = field.name();
            let columns = || existing.into_iter().flatten();
            let alike =
                |column: &&Column| column.field.name().to_lowercase() == name.to_lowercase();
            let known = columns()
                .find(|column| column.field.name() == name)
                .or_else(|| columns().find(alike));
            let pairing = self
                .pairing(field, known, dialect)
                .at(format_args!("column `{name}`"))?;
            let reason = match known {
                _ if name.len() > 63 && dialect == Dialect::Postgres => {
                    "PostgreSQL would cut its name to 63 bytes"
                }
                _ if pairings
                    .iter()
                    .any(|other| other.field.name() == pairing.field.name()) =>
                {
                    "another has its name"
                }
                None if existing.is_some() && !self.merge_schema => {
                    "not in the table; set `merge_schema: true` to add it"
                }
                Some(_) if !may_become(field.data_type(), pairing.field.data_type()) => {
                    "another type; convert it first"
                }
                _ => "",
            };
            let expected = known.map_or("-".into(), |known| type_name(known.field.data_type()));
            let difference = Difference {
                column: name.clone(),
                expected,
                found: type_name(field.data_type()),
                reason: reason.into(),
            };
            differences.extend(Some(difference).filter(|_| !reason.is_empty()));
            pairings.push(pairing);
        }
        if differences.is_empty() {
            return Ok(pairings);
        }
        Err(Failure::new(format!(
            "its input does not fit the table {}\n{}",
            self.table,
            Mismatch(differences)
        )))
    }
}

impl Database {
    /// The pairings, and whether the table exists.
    async fn pairings(&self, target: &Target, input: &Schema) -> Result<(Vec<Pairing>, bool)> {
        self.0.check_target(target).await.at(self)?;
        let existing = self
            .0
            .columns(&Relation::Table(target.table.clone()))
            .await
            .at(self)?;
        Ok((
            target.pairings(existing.as_deref(), input, self.0.dialect())?,
            existing.is_some(),
        ))
    }

    /// Checks that rows of `input` can be written.
    pub async fn check(&self, target: &Target, input: &Schema) -> Result<()> {
        let target = self.resolved(target).await?;
        self.pairings(&target, input).await.map(drop)
    }

    async fn resolved(&self, target: &Target) -> Result<Target> {
        Ok(Target {
            table: self.0.resolve(&target.table).await.at(self)?,
            ..target.clone()
        })
    }

    /// Takes all of `rows`, where nobody sees them yet. For a merge, their last column may be
    /// [`DELETE_FLAG`].
    pub async fn stage(
        &self,
        target: &Target,
        rows: Rows,
        date: NaiveDate,
        workspace: &Workspace,
    ) -> Result<Box<dyn Staged>> {
        let target = &self.resolved(target).await?;
        let dialect = self.0.dialect();
        let (pairings, exists) = self.pairings(target, rows.schema()).await?;
        if exists && target.load_type == LoadType::ErrorIfExists {
            return Err(Failure::new(format!(
                "the table {} exists already, and `load_type` is error_if_exists",
                target.table
            )));
        }
        // Keys are compared in the table's own types, as the server will compare them.
        let schema = in_target_types(rows.schema(), &pairings);
        let rows = losses::guarded(rows, &pairings, dialect);
        let mut rows = conformed(rows, &schema, workspace.zone());
        if target.load_type.is_keyed() {
            let columns = columns_of(&schema, target.load_type);
            let source = MergeSource::gather(
                rows,
                target.load_type,
                &target.merge_keys,
                &columns,
                Vanished::Kept,
                workspace,
            );
            rows = source.await?.rows.rows();
        }
        let schema = in_staged_types(rows.schema(), dialect);
        let script = Script::new(dialect, target, &pairings, exists, &schema, date)?;
        let renamed = with_staging_names(&schema, dialect);
        let mut rows = conformed(rows, &schema, workspace.zone());
        if dialect == Dialect::Sqlite {
            rows = sqlite_moments::spelled(rows, &pairings, workspace.zone() == Tz::UTC);
        }
        let rows = rows.map_batches(&Arc::clone(&renamed), move |batch, _| {
            Ok(RecordBatch::try_new(
                Arc::clone(&renamed),
                batch.columns().to_vec(),
            )?)
        });
        Arc::clone(&self.0)
            .stage(script, rows, workspace.parallelism())
            .await
            .at(self)
    }
}

fn in_target_types(input: &Schema, pairings: &[Pairing]) -> SchemaRef {
    let mut fields = Vec::new();
    for field in input.fields() {
        let pairing = pairings
            .iter()
            .find(|pairing| pairing.input == *field.name());
        let data_type = pairing.map_or(field.data_type(), |pairing| pairing.field.data_type());
        fields.push(Field::new(field.name(), data_type.clone(), true));
    }
    Arc::new(Schema::new(fields))
}

fn in_staged_types(schema: &Schema, dialect: Dialect) -> SchemaRef {
    let mut fields = Vec::new();
    for field in schema.fields() {
        let data_type = staged_type(field.data_type(), dialect);
        fields.push(Field::new(field.name(), data_type, true));
    }
    Arc::new(Schema::new(fields))
}

/// The staging table's names are ours, so that no driver has to quote the user's.
fn with_staging_names(schema: &Schema, dialect: Dialect) -> SchemaRef {
    let mut fields = Vec::new();
    for (index, field) in schema.fields().iter().enumerate() {
        fields.push(if field.name() == DELETE_FLAG {
            Field::new(dialect.folded("gone"), DataType::Boolean, true)
        } else {
            field
                .as_ref()
                .clone()
                .with_name(dialect.folded(&format!("c{index}")))
        });
    }
    Arc::new(Schema::new(fields))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::TableName;

    fn script(stated: &str, load_type: LoadType) -> Result<Script> {
        let shape = Field::new("shape", DataType::Utf8, true)
            .with_metadata([("bigquery_type".into(), stated.into())].into());
        let input = Schema::new(vec![Field::new("day", DataType::Date32, true), shape]);
        let mut target = Target::new(TableName::parse("maps.zones").unwrap(), load_type);
        target.partition_columns = vec!["day".into()];
        let pairings = target.pairings(None, &input, Dialect::BigQuery)?;
        Script::new(
            Dialect::BigQuery,
            &target,
            &pairings,
            false,
            &input,
            NaiveDate::default(),
        )
    }

    #[test]
    fn a_partition_overwrite_filters_the_bare_column_by_a_variable() {
        let made = script("string", LoadType::PartitionOverwrite).unwrap();
        assert!(
            made.declarations[0].starts_with(
                "DECLARE airlock_partitions_0 DEFAULT (SELECT ARRAY_AGG(DISTINCT s.c0"
            )
        );
        assert!(
            made.changes[0]
                .ends_with(" AND (t.`day` IN UNNEST(airlock_partitions_0) OR t.`day` IS NULL)")
        );
    }

    #[test]
    fn a_bigquery_type_makes_the_column_and_converts_its_values() {
        let made = script("geography", LoadType::Append).unwrap();
        assert_eq!(
            made.definitions,
            ["CREATE TABLE `maps`.`zones` (`day` DATE, `shape` GEOGRAPHY) PARTITION BY `day`"]
        );
        assert!(
            made.changes[0]
                .contains("SELECT s.c0, ST_GEOGFROMTEXT(s.c1) FROM `maps`.`airlock_staging_")
        );
        assert!(
            script("STRING); DROP TABLE x", LoadType::Append)
                .is_err_and(|failure| failure.message.contains("is not a `bigquery_type`"))
        );
    }
}
