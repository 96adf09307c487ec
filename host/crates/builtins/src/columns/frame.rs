//! Transformations of the whole frame.

use std::sync::Arc;

use airlock_contract::{canonical, convert, fits, type_name};
use airlock_dataflow::{
    Failure, Operator, Parallelism, PhysicalPlan, Pushdown, Result, Rows, View, bytes_of,
};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::Located;
use arrow::array::{
    Array, ArrayRef, AsArray, ListArray, RecordBatch, StringArray, StructArray, UInt32Array,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{interleave, take};
use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use futures::{StreamExt, stream};

use super::path::{Path, member, parts};
use super::{Planner, Stage, as_text};

const PIECE_ROWS: usize = 8_192;
const PIECE_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Explode,
    ExplodeOuter,
    ExplodeMap,
    PointInPolygon,
}

const KINDS: [(&str, Kind); 4] = [
    ("explode", Kind::Explode),
    ("explode_outer", Kind::ExplodeOuter),
    ("explode_map", Kind::ExplodeMap),
    ("point_in_polygon", Kind::PointInPolygon),
];

pub(super) struct Explode {
    source: Path,
    item: DataType,
    /// Whether a row with no items stays, with a null.
    outer: bool,
    /// What is repeated for each item. The item is the last column.
    carried: Vec<Path>,
    pub(super) schema: SchemaRef,
}

fn entry_type(key: DataType, value: DataType) -> DataType {
    DataType::Struct(Fields::from(vec![
        Field::new("key", key, true),
        Field::new("value", value, true),
    ]))
}

/// The type of the items of `source`. A struct's values keep their type if one holds them all, and
/// are text otherwise.
fn item_type(kind: Kind, source: &DataType) -> Option<DataType> {
    match (kind, &canonical(source)) {
        (Kind::ExplodeMap, DataType::Struct(fields)) => {
            let widest = fields
                .iter()
                .map(|field| field.data_type())
                .find(|wide| fields.iter().all(|field| fits(field.data_type(), wide)));
            Some(entry_type(
                DataType::Utf8,
                widest.cloned().unwrap_or(DataType::Utf8),
            ))
        }
        (_, DataType::Map(entry, _)) if let DataType::Struct(pair) = entry.data_type() => Some(
            entry_type(pair[0].data_type().clone(), pair[1].data_type().clone()),
        ),
        (Kind::Explode | Kind::ExplodeOuter, DataType::List(item)) => {
            Some(item.data_type().clone())
        }
        _ => None,
    }
}

impl Planner<'_> {
    /// Adds a transformation. `needed` has the paths that are used after it, if not all columns
    /// are.
    pub(super) async fn reshape(
        &mut self,
        mut keys: Keys<'_>,
        needed: Option<Vec<String>>,
    ) -> Option<()> {
        let kind = keys
            .required("type", |value| value.choice(&KINDS))
            .or_else(|| {
                keys.allow_others();
                None
            })?;
        if kind == Kind::PointInPolygon {
            let output_columns = keys.need("output_columns").map(Value::to_json);
            return self.locate(&mut keys, output_columns).await;
        }
        let alias = keys.optional("alias", Value::string).unwrap_or_else(|| {
            if kind == Kind::ExplodeMap {
                "exploded_map"
            } else {
                "exploded"
            }
            .into()
        });
        let column = keys.required("column", Located::string)?;
        let source = self
            .request
            .faults
            .keep(Path::resolve(&column, &self.frame))?;
        let wanted = if kind == Kind::ExplodeMap {
            "a map or a struct"
        } else {
            "an array"
        };
        let item = item_type(kind, &source.data_type).ok_or_else(|| {
            format!(
                "`{}` is {}, not {wanted}",
                column.value,
                type_name(&source.data_type)
            )
        });
        let item = self.request.keep(item, &column.origin)?;
        // Repeating a whole array for each of its items would take the square of its size, so only
        // what is used stays.
        let texts = needed.unwrap_or_else(|| {
            self.frame
                .fields()
                .iter()
                .map(|field| format!("`{}`", field.name().replace('`', "``")))
                .collect()
        });
        let resolved = texts
            .into_iter()
            .filter(|text| parts(text)[0] != alias)
            .map(|value| {
                Path::resolve(
                    &Located {
                        value,
                        origin: column.origin.clone(),
                    },
                    &self.frame,
                )
            });
        let mut carried: Vec<Path> = Vec::new();
        for path in resolved.flatten() {
            if carried.iter().all(|known| known.name() != path.name()) {
                carried.push(path);
            }
        }
        let fields = carried
            .iter()
            .map(|path| Field::new(path.name(), path.data_type.clone(), true))
            .chain([Field::new(&alias, item.clone(), true)]);
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let explode = Explode {
            source,
            item,
            outer: kind == Kind::ExplodeOuter,
            carried,
            schema: Arc::clone(&schema),
        };
        self.push(Stage::Explode(Arc::new(explode)), schema, &[alias]);
        Some(())
    }
}

impl Explode {
    /// It repeats only the wanted columns for each item.
    pub(super) async fn plan(
        &self,
        frame: &dyn View,
        pushdown: &Pushdown,
        parallelism: Parallelism,
    ) -> Result<PhysicalPlan> {
        let mut carried = self.carried.clone();
        carried.retain(|path| pushdown.wants(&path.name()));
        let item = self.schema.field(self.carried.len()).name();
        let schema = pushdown.clone().with_columns([item]).project(&self.schema);
        let read = carried
            .iter()
            .chain([&self.source])
            .map(|path| &path.column);
        let input = frame.plan(&Pushdown::of_columns(read)).await?;
        let operator = Operator::new("ExplodeExec", self.source.name(), &schema);
        let explode = Arc::new(Self {
            source: self.source.clone(),
            item: self.item.clone(),
            outer: self.outer,
            carried,
            schema,
        });
        Ok(operator.on_stream(input, move |rows| {
            Ok(Arc::clone(&explode).run(rows, parallelism))
        }))
    }

    fn run(self: Arc<Self>, rows: Rows, parallelism: Parallelism) -> Rows {
        let schema = Arc::clone(&self.schema);
        let pieces = rows.map(move |frame| Ok(stream::iter(Arc::clone(&self).apply(&frame?)?)));
        Rows::new(
            &schema,
            parallelism.concat(pieces, PIECE_BYTES as usize, bytes_of),
        )
    }

    /// The source as lists of items.
    fn lists(&self, frame: &RecordBatch) -> Result<ListArray> {
        let source = converted(
            &self.source.read(frame)?,
            &canonical(&self.source.data_type),
        )?;
        let (DataType::Struct(pair), None) = (&self.item, source.as_list_opt::<i32>()) else {
            return Ok(source.as_list().clone());
        };
        // A map or a struct becomes a list of keys and values.
        let (offsets, columns) = match source.as_map_opt() {
            Some(map) => (map.offsets().clone(), map.entries().columns().to_vec()),
            None => {
                let width = source.as_struct().num_columns();
                let offsets = OffsetBuffer::from_repeated_length(width, source.len());
                (offsets, names_and_values(&source, pair[1].data_type())?)
            }
        };
        let entries = Arc::new(StructArray::try_new(pair.clone(), columns, None)?);
        let item = Arc::new(Field::new_list_field(self.item.clone(), true));
        Ok(ListArray::try_new(
            item,
            offsets,
            entries,
            source.nulls().cloned(),
        )?)
    }

    /// The new rows, in pieces that are made as they are asked for.
    fn apply(
        self: Arc<Self>,
        frame: &RecordBatch,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let lists = self.lists(frame)?;
        let carried = self
            .carried
            .iter()
            .map(|path| path.read(frame))
            .collect::<Result<Vec<_>>>()?;
        let bytes: usize = carried
            .iter()
            .map(|column| column.to_data().get_slice_memory_size().unwrap_or(0))
            .sum();
        let piece = (PIECE_BYTES as usize * frame.num_rows() / bytes.max(1)).clamp(1, PIECE_ROWS);
        let outer = self.outer;
        let items = Arc::clone(lists.values());
        let pairs = (0..lists.len()).flat_map(move |row| {
            let own = if lists.is_valid(row) {
                lists.offsets()[row] as u32..lists.offsets()[row + 1] as u32
            } else {
                0..0
            };
            let padding = (outer && own.is_empty()).then_some(None);
            own.map(Some)
                .chain(padding)
                .map(move |item| (row as u32, item))
        });
        let mut pairs = pairs.fuse();
        Ok(std::iter::from_fn(move || {
            let (parents, chosen): (Vec<u32>, Vec<Option<u32>>) =
                pairs.by_ref().take(piece).unzip();
            let parents = UInt32Array::from(parents);
            let chosen = UInt32Array::from(chosen);
            let columns = carried
                .iter()
                .map(|column| take(column, &parents, None))
                .chain([take(&items, &chosen, None)]);
            (!parents.is_empty()).then(|| {
                Ok(RecordBatch::try_new(
                    Arc::clone(&self.schema),
                    columns.collect::<Result<_, _>>()?,
                )?)
            })
        }))
    }
}

fn converted(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    convert(array, to, Default::default()).map_err(|error| Failure::new(error.reason))
}

/// Two columns with a row for each field of each of the `structs`.
fn names_and_values(structs: &ArrayRef, value_type: &DataType) -> Result<Vec<ArrayRef>> {
    let names = structs.as_struct().column_names();
    let mut fields = Vec::new();
    for name in &names {
        let field = member(structs, name)?;
        fields.push(match value_type {
            DataType::Utf8 => as_text(&field)?,
            other => converted(&field, other)?,
        });
    }
    let mut order = Vec::new();
    for row in 0..structs.len() {
        order.extend((0..names.len()).map(|field| (field, row)));
    }
    let values = interleave(&Vec::from_iter(fields.iter().map(AsRef::as_ref)), &order)?;
    let keys = StringArray::from_iter_values(order.iter().map(|(field, _)| names[*field]));
    Ok(vec![Arc::new(keys), values])
}
