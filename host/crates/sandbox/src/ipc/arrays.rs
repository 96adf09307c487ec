//! Builds arrays from a guest's nodes and buffers.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, UnionArray, make_array, new_empty_array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Decimal32Type, Decimal64Type, Decimal128Type, Decimal256Type, Field, FieldRef,
    Fields, Int64Type, TimeUnit, UnionFields, UnionMode,
};

use super::schema::dictionary_id;
use super::{Node, malformed};
use crate::compact::compact;
use crate::weight::viewed;
use crate::{Error, Limits};

/// A batch's nodes and buffers, used up from the front.
pub(super) struct Parts {
    pub(super) rows: u32,
    pub(super) nodes: VecDeque<Node>,
    pub(super) buffers: VecDeque<Buffer>,
    /// For each view array, how many data buffers it has.
    pub(super) view_buffers: VecDeque<u32>,
}

impl Parts {
    fn buffer(&mut self) -> Result<Buffer, Error> {
        self.buffers
            .pop_front()
            .ok_or_else(|| malformed("it has fewer buffers than its schema needs"))
    }

    /// Exactly `count` values of `width` bytes, aligned for them.
    fn values(&mut self, count: usize, width: usize) -> Result<Buffer, Error> {
        let buffer = self.buffer()?;
        let bytes = count * width;
        if buffer.len() < bytes {
            return Err(malformed(format!(
                "a buffer has {} bytes, but its rows need {bytes}",
                buffer.len()
            )));
        }
        let aligned = buffer
            .as_ptr()
            .align_offset(width.next_power_of_two().min(16))
            == 0;
        Ok(if aligned {
            buffer.slice_with_length(0, bytes)
        } else {
            Buffer::from(&buffer[..bytes])
        })
    }

    fn offsets(&mut self, length: usize, width: usize) -> Result<Buffer, Error> {
        if length == 0 {
            return self.buffer().map(|_| Buffer::from(&[0; 8][..width]));
        }
        self.values(length + 1, width)
    }

    fn nulls(&mut self, node: Node) -> Result<Option<NullBuffer>, Error> {
        let length = node.length as usize;
        if node.null_count == 0 && self.buffers.front().is_some_and(Buffer::is_empty) {
            return self.buffer().map(|_| None);
        }
        let nulls = NullBuffer::new(BooleanBuffer::new(
            self.values(length.div_ceil(8), 1)?,
            0,
            length,
        ));
        if nulls.null_count() != node.null_count as usize {
            return Err(malformed(format!(
                "a null count is {}, but its bitmap has {}",
                node.null_count,
                nulls.null_count()
            )));
        }
        Ok(Some(nulls).filter(|nulls| nulls.null_count() > 0))
    }
}

pub(super) struct Assembler<'a> {
    limits: &'a Limits,
    dictionaries: HashMap<i64, ArrayRef>,
    /// Values and viewed bytes so far. Validation visits each, and some types claim them with no
    /// data behind.
    claimed: u64,
}

impl<'a> Assembler<'a> {
    pub(super) fn new(limits: &'a Limits) -> Self {
        Self {
            limits,
            dictionaries: HashMap::new(),
            claimed: 0,
        }
    }

    pub(super) fn dictionary(
        &mut self,
        id: i64,
        field: &FieldRef,
        parts: Parts,
    ) -> Result<(), Error> {
        let values = self
            .batch(&Fields::from([Arc::clone(field)]), parts)?
            .remove(0);
        self.dictionaries.insert(id, values).map_or(Ok(()), |_| {
            Err(malformed(format!("dictionary {id} is there twice")))
        })
    }

    pub(super) fn batch(
        &mut self,
        fields: &Fields,
        mut parts: Parts,
    ) -> Result<Vec<ArrayRef>, Error> {
        let rows = parts.rows as usize;
        let mut columns = Vec::new();
        for field in fields {
            let column = self.sized(field, rows, &mut parts);
            columns.push(column.map_err(|error| in_column(field, error))?);
        }
        if !(parts.nodes.is_empty() && parts.buffers.is_empty() && parts.view_buffers.is_empty()) {
            return Err(malformed(
                "it has more nodes or buffers than its schema needs",
            ));
        }
        Ok(columns)
    }

    fn claim(&mut self, amount: u64) -> Result<(), Error> {
        self.claimed = self.claimed.saturating_add(amount);
        if self.claimed > self.limits.output {
            Err(self.limits.past_output())
        } else {
            Ok(())
        }
    }

    fn sized(
        &mut self,
        field: &Field,
        length: usize,
        parts: &mut Parts,
    ) -> Result<ArrayRef, Error> {
        let array = self.array(field, parts)?;
        if array.len() != length {
            return Err(malformed(format!(
                "an array has {} rows where {length} belong",
                array.len()
            )));
        }
        Ok(array)
    }

    fn array(&mut self, field: &Field, parts: &mut Parts) -> Result<ArrayRef, Error> {
        use DataType::*;
        let node = parts
            .nodes
            .pop_front()
            .ok_or_else(|| malformed("it has fewer nodes than its schema needs"))?;
        let length = node.length as usize;
        self.claim(node.length.into())?;
        let data_type = field.data_type();
        let base = ArrayData::builder(data_type.clone()).len(length);
        let base = match data_type {
            Null if node.null_count != node.length => {
                return Err(malformed(
                    "the null count of a null array is not its length",
                ));
            }
            Null => return Ok(make_array(base.build()?)),
            Union(..) | RunEndEncoded(..) if node.null_count != 0 => {
                return Err(malformed("a union or a run array has a null count"));
            }
            Union(fields, mode) => return self.union(fields, *mode, length, parts),
            RunEndEncoded(..) => base,
            _ => base.nulls(parts.nulls(node)?),
        };
        let offset_width = if matches!(
            data_type,
            LargeUtf8 | LargeBinary | LargeList(_) | LargeListView(_)
        ) {
            8
        } else {
            4
        };
        let data = match data_type {
            Boolean => base.add_buffer(parts.values(length.div_ceil(8), 1)?),
            Utf8 => {
                let offsets = parts.offsets(length, 4)?;
                let text = parts.buffer()?;
                let is_valid = is_ascii_text(offsets.typed_data(), &text);
                let data = base.add_buffer(offsets).add_buffer(text);
                if is_valid {
                    // SAFETY: there are `length` nulls and one offset more, and the offsets cut out
                    // ASCII texts.
                    return Ok(make_array(unsafe { data.build_unchecked() }));
                }
                data
            }
            Binary | LargeUtf8 | LargeBinary => base
                .add_buffer(parts.offsets(length, offset_width)?)
                .add_buffer(parts.buffer()?),
            Utf8View | BinaryView => {
                let views = parts.values(length, 16)?;
                self.claim(viewed(views.typed_data()))?;
                let count = parts
                    .view_buffers
                    .pop_front()
                    .ok_or_else(|| malformed("a view array has no buffer count"))?;
                base.add_buffer(views).add_buffers(
                    (0..count)
                        .map(|_| parts.buffer())
                        .collect::<Result<Vec<_>, _>>()?,
                )
            }
            FixedSizeBinary(width) => base.add_buffer(parts.values(length, *width as usize)?),
            List(item) | LargeList(item) | Map(item, _) => base
                .add_buffer(parts.offsets(length, offset_width)?)
                .add_child_data(self.array(item, parts)?.to_data()),
            ListView(item) | LargeListView(item) => {
                let buffers = vec![
                    parts.values(length, offset_width)?,
                    parts.values(length, offset_width)?,
                ];
                base.buffers(buffers)
                    .add_child_data(self.array(item, parts)?.to_data())
            }
            FixedSizeList(item, size) => {
                base.add_child_data(self.sized(item, length * *size as usize, parts)?.to_data())
            }
            Struct(fields) => base.child_data(
                fields
                    .iter()
                    .map(|f| Ok(self.sized(f, length, parts)?.to_data()))
                    .collect::<Result<_, Error>>()?,
            ),
            RunEndEncoded(ends, values) => {
                let ends = self.array(ends, parts)?;
                let last = cast(&ends, &Int64)?
                    .as_primitive::<Int64Type>()
                    .values()
                    .last()
                    .copied()
                    .unwrap_or(0);
                if last < length as i64 {
                    return Err(malformed("its runs end before its rows do"));
                }
                base.add_child_data(ends.to_data())
                    .add_child_data(self.sized(values, ends.len(), parts)?.to_data())
            }
            Dictionary(key, values) => {
                let values = self
                    .dictionaries
                    .get(&dictionary_id(field))
                    .cloned()
                    .unwrap_or_else(|| new_empty_array(values));
                self.claim(values.len() as u64)?;
                base.add_buffer(parts.values(length, key.primitive_width().unwrap_or(1))?)
                    .add_child_data(values.to_data())
            }
            other => base.add_buffer(parts.values(length, other.primitive_width().unwrap_or(1))?),
        };
        let array = make_array(data.build()?);
        check_values(&array)?;
        // Validation passes over what lies under nulls, but not every kernel does.
        match data_type {
            _ if array.null_count() == 0 => Ok(array),
            Dictionary(..) => with_tidy_keys(&array),
            _ if data_type.is_decimal() || data_type.is_temporal() => Ok(compact(&array, None)?),
            _ => Ok(array),
        }
    }

    fn union(
        &mut self,
        fields: &UnionFields,
        mode: UnionMode,
        length: usize,
        parts: &mut Parts,
    ) -> Result<ArrayRef, Error> {
        let ids = ScalarBuffer::from(parts.values(length, 1)?);
        let offsets = (mode == UnionMode::Dense)
            .then(|| parts.values(length, 4).map(ScalarBuffer::from))
            .transpose()?;
        let children = fields
            .iter()
            .map(|(_, field)| self.array(field, parts))
            .collect::<Result<_, _>>()?;
        Ok(Arc::new(UnionArray::try_new(
            fields.clone(),
            ids,
            offsets,
            children,
        )?))
    }
}

/// The usual text column, which can be checked a vector at a time. Any other is left to Arrow's
/// validation.
fn is_ascii_text(offsets: &[i32], text: &[u8]) -> bool {
    let rising = offsets
        .iter()
        .zip(&offsets[1..])
        .fold(true, |rising, (start, end)| rising & (start <= end));
    rising
        && offsets[0] >= 0
        && offsets[offsets.len() - 1] as usize <= text.len()
        && text.is_ascii()
}

fn with_tidy_keys(array: &ArrayRef) -> Result<ArrayRef, Error> {
    let keys = compact(
        &make_array(array.as_any_dictionary().keys().to_data()),
        None,
    )?
    .to_data();
    Ok(make_array(
        array
            .to_data()
            .into_builder()
            .buffers(keys.buffers().to_vec())
            .build()?,
    ))
}

/// What Arrow's validation leaves out, and writers would store wrongly.
fn check_values(array: &ArrayRef) -> Result<(), Error> {
    let per_second = |unit: &TimeUnit| 1_000i64.pow(*unit as u32);
    let too_long = |_| malformed("a decimal has more digits than its precision");
    match array.data_type() {
        DataType::Decimal32(p, _) => array
            .as_primitive::<Decimal32Type>()
            .validate_decimal_precision(*p)
            .map_err(too_long),
        DataType::Decimal64(p, _) => array
            .as_primitive::<Decimal64Type>()
            .validate_decimal_precision(*p)
            .map_err(too_long),
        DataType::Decimal128(p, _) => array
            .as_primitive::<Decimal128Type>()
            .validate_decimal_precision(*p)
            .map_err(too_long),
        DataType::Decimal256(p, _) => array
            .as_primitive::<Decimal256Type>()
            .validate_decimal_precision(*p)
            .map_err(too_long),
        DataType::Time32(unit) | DataType::Time64(unit) => {
            let day = 0..=86_400 * per_second(unit);
            let counts = cast(array, &DataType::Int64)?;
            let within = counts
                .as_primitive::<Int64Type>()
                .iter()
                .flatten()
                .all(|count| day.contains(&count));
            if within {
                Ok(())
            } else {
                Err(malformed("a time is outside the day"))
            }
        }
        _ => Ok(()),
    }
}

fn in_column(field: &FieldRef, error: Error) -> Error {
    let Error::Malformed(reason) = error else {
        return error;
    };
    let name = airlock_text::quoted(field.name());
    malformed(format!("column {name}: {reason}"))
}
