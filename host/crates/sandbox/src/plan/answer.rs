//! A guest's plan as it wrote it.

use std::num::NonZeroUsize;

use airlock_contract::read_type;
use airlock_hocon::{Fault, Keys, Value};
use arrow::datatypes::{DataType, Fields};

use crate::limits::{NAME_SIZE, SchemaSize};
use crate::manifest::read_document;
use crate::{Error, Kind, Run, Shape, SortKey};

pub(super) struct Column {
    pub(super) name: String,
    pub(super) data_type: Option<DataType>,
    pub(super) like: Option<String>,
    pub(super) nullable: bool,
    pub(super) input: usize,
}

pub(super) struct Answer {
    pub(super) shape: Shape,
    pub(super) run: Run,
    pub(super) reads: Vec<Column>,
    pub(super) makes: Vec<Column>,
    pub(super) drops: Vec<String>,
    pub(super) keys: Vec<String>,
    pub(super) order_by: Vec<SortKey>,
    pub(super) exact_layouts: bool,
    /// The most rows that it wants a call.
    pub(super) batch_rows: Option<NonZeroUsize>,
}

fn name(value: &Value) -> Result<String, Fault> {
    Some(value.string()?)
        .filter(|name| name.len() <= NAME_SIZE)
        .ok_or_else(|| value.expected("a name of 1,024 bytes at most"))
}

fn names(value: &Value) -> Result<Vec<String>, Fault> {
    value.list()?.into_iter().map(name).collect()
}

fn batch_rows(value: &Value) -> Result<NonZeroUsize, Fault> {
    let rows = usize::try_from(value.count()?).unwrap_or(usize::MAX);
    NonZeroUsize::new(rows).ok_or_else(|| value.expected("a `batch_rows` of 1 or more"))
}

fn column(keys: &mut Keys<'_>) -> Option<Column> {
    keys.allow_others();
    Some(Column {
        data_type: keys.optional("type", read_type),
        like: keys.optional("like", name),
        nullable: keys.flag("nullable", true),
        input: keys.optional("input", Value::count).unwrap_or(0) as usize,
        name: keys.required("name", name)?,
    })
}

impl Answer {
    /// Has it read each of `columns` of the main input, as it is.
    pub(super) fn read_all(&mut self, columns: &Fields) {
        self.reads.extend(columns.iter().map(|field| Column {
            name: field.name().clone(),
            data_type: None,
            like: None,
            nullable: true,
            input: 0,
        }));
    }

    pub(super) fn parse(text: &str, kind: Kind) -> Result<Self, Error> {
        let answer = read_document("plan", text, |keys| {
            let shapes = [
                ("columns", Shape::Columns),
                ("rows", Shape::Rows),
                ("table", Shape::Table),
            ];
            let runs = [
                ("stateless", Run::Stateless),
                ("keyed", Run::Keyed),
                ("single", Run::Single),
            ];
            let shape = keys
                .optional("shape", |value| value.choice(&shapes))
                .unwrap_or(Shape::Columns);
            let run = keys
                .optional("run", |value| value.choice(&runs))
                .unwrap_or(Run::Stateless);
            Some(Self {
                shape: if kind == Kind::Transformation {
                    shape
                } else {
                    Shape::Table
                },
                // There is one file to write.
                run: if kind == Kind::Sink && run == Run::Stateless {
                    Run::Single
                } else {
                    run
                },
                reads: keys.each("reads", column),
                makes: keys.each("makes", column),
                drops: keys.optional("drops", names).unwrap_or_default(),
                keys: keys.optional("keys", names).unwrap_or_default(),
                order_by: keys.each("order_by", |keys| {
                    keys.allow_others();
                    Some(SortKey {
                        descending: keys.flag("descending", false),
                        column: keys.required("column", name)?,
                    })
                }),
                exact_layouts: keys.flag("exact_layouts", false),
                batch_rows: keys.optional("batch_rows", batch_rows),
            })
        })?;
        answer.check(kind).map(|()| answer)
    }

    fn check(&self, kind: Kind) -> Result<(), Error> {
        for columns in [&self.reads, &self.makes] {
            let mut size = SchemaSize::default();
            columns.iter().try_for_each(|column| {
                count(&column.name, column.data_type.as_ref(), 1, &mut size)
            })?;
        }
        let mut size = SchemaSize::default();
        self.keys
            .iter()
            .chain(&self.drops)
            .chain(self.order_by.iter().map(|key| &key.column))
            .try_for_each(|name| size.add(name, 1))?;
        let fault = match () {
            () if (self.run == Run::Keyed) == self.keys.is_empty() => {
                "has `keys` if, and only if, it is keyed"
            }
            () if self.run == Run::Stateless && !self.order_by.is_empty() => {
                "has `order_by` only if it is keyed or single"
            }
            () if matches!(kind, Kind::Sink | Kind::Hook) && !self.makes.is_empty() => {
                "of a sink or a hook makes no columns"
            }
            () if matches!(kind, Kind::Source | Kind::Hook) && self.batch_rows.is_some() => {
                "of a source or a hook has no `batch_rows`"
            }
            () => return Ok(()),
        };
        Err(Error::Protocol(format!("a plan {fault}")))
    }
}

fn count(
    name: &str,
    data_type: Option<&DataType>,
    depth: usize,
    size: &mut SchemaSize,
) -> Result<(), Error> {
    size.add(name, depth)?;
    let children = match data_type {
        Some(DataType::List(child) | DataType::Map(child, _)) => std::slice::from_ref(child),
        Some(DataType::Struct(fields)) => fields,
        _ => &[],
    };
    children
        .iter()
        .try_for_each(|child| count(child.name(), Some(child.data_type()), depth + 1, size))
}
