//! Arrow's types as tables have them.

use airlock_contract::{canonical, list_of, map_of};
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::{Field, Fields, TimeUnit};

/// The Delta type that holds every value of `data_type`, if there is one. Times of day are kept as
/// text.
pub(crate) fn stored(data_type: &DataType) -> Option<DataType> {
    stored_with(data_type, |flat| match flat {
        Int8 | Int16 => Some(flat.clone()),
        Time32(_) | Time64(_) => Some(Utf8),
        _ => None,
    })
}

/// The plain type that holds every value of `data_type`, if there is one. `own` has a format's
/// exceptions.
pub fn stored_with(
    data_type: &DataType,
    own: fn(&DataType) -> Option<DataType>,
) -> Option<DataType> {
    let stored = |inner: &DataType| stored_with(inner, own);
    let member = |field: &Field| Some(Field::new(field.name(), stored(field.data_type())?, true));
    match data_type {
        _ if let Some(own) = own(data_type) => Some(own),
        Null => Some(Utf8),
        Timestamp(_, None) => Some(Timestamp(TimeUnit::Microsecond, None)),
        Dictionary(_, values) => stored(values),
        RunEndEncoded(_, values) => stored(values.data_type()),
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _) => stored(item.data_type()).map(list_of),
        Map(entry, _) => match entry.data_type() {
            Struct(pair) if pair.len() == 2 => Some(map_of(
                stored(pair[0].data_type())?,
                stored(pair[1].data_type())?,
            )),
            _ => None,
        },
        Struct(fields) if !fields.is_empty() => fields
            .iter()
            .map(|field| member(field))
            .collect::<Option<Fields>>()
            .map(Struct),
        other => Some(canonical(other)).filter(|plain| {
            !matches!(
                plain,
                Struct(_)
                    | Union(..)
                    | Duration(_)
                    | Interval(_)
                    | Decimal256(..)
                    | Decimal128(_, ..0)
            )
        }),
    }
}

/// The type of a column that has `existing` and is to take `arriving` too: the same, but for new
/// fields of structs.
pub(super) fn joined(existing: &DataType, arriving: &DataType) -> Option<DataType> {
    let inner = |field: &Field, arriving: &DataType| {
        Some(
            field
                .clone()
                .with_data_type(joined(field.data_type(), arriving)?),
        )
    };
    match (existing, arriving) {
        (_, Null) => Some(existing.clone()),
        (_, Dictionary(_, values)) => joined(existing, values),
        (Struct(known), Struct(fields)) => {
            let old = known.iter().map(|field| {
                inner(
                    field,
                    fields
                        .find(field.name())
                        .map_or(&Null, |(_, found)| found.data_type()),
                )
            });
            let new = fields
                .iter()
                .filter(|field| known.find(field.name()).is_none());
            old.chain(
                new.map(|field| Some(Field::new(field.name(), stored(field.data_type())?, true))),
            )
            .collect::<Option<Fields>>()
            .map(Struct)
        }
        (List(known), List(item) | LargeList(item) | FixedSizeList(item, _)) => {
            Some(List(inner(known, item.data_type())?.into()))
        }
        // `fits` judges by contract types, of which integer is the narrowest.
        (Int8 | Int16, _) => (arriving == existing || *arriving == Int8).then(|| existing.clone()),
        (Timestamp(_, None), Timestamp(_, Some(_))) => None,
        _ => (airlock_contract::fits(arriving, existing)
            || airlock_contract::fits(&stored(arriving)?, existing))
        .then(|| existing.clone()),
    }
}
