//! PostgreSQL's types as the pipeline sees them. One that Arrow lacks is the text that the server
//! writes for it.

use airlock_contract::{canonical, list_of, timestamp};
use arrow::datatypes::{DataType, Field, TimeUnit};
use tokio_postgres::types::{Kind, Type};

use super::DIALECT;
use crate::Column;

/// The metadata that lets a column of text become a column of its old type in a new table.
const TYPE_KEY: &str = "postgres_type";
const KEPT: [&str; 9] = [
    "cidr", "inet", "interval", "json", "jsonb", "macaddr", "numeric", "timetz", "uuid",
];

/// Days from 1970 to 2000, from which PostgreSQL counts.
pub(super) const EPOCH_DAYS: i32 = 10_957;
pub(super) const EPOCH_MICROSECONDS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;

/// The types that travel in binary.
pub(super) fn binary_types() -> [(Type, DataType); 15] {
    [
        (Type::BOOL, DataType::Boolean),
        (Type::INT4, DataType::Int32),
        (Type::INT2, DataType::Int32),
        (Type::INT8, DataType::Int64),
        (Type::FLOAT4, DataType::Float32),
        (Type::FLOAT8, DataType::Float64),
        (Type::TEXT, DataType::Utf8),
        (Type::VARCHAR, DataType::Utf8),
        (Type::BPCHAR, DataType::Utf8),
        (Type::NAME, DataType::Utf8),
        (Type::BYTEA, DataType::Binary),
        (Type::DATE, DataType::Date32),
        (Type::TIME, DataType::Time64(TimeUnit::Microsecond)),
        (
            Type::TIMESTAMP,
            DataType::Timestamp(TimeUnit::Microsecond, None),
        ),
        (Type::TIMESTAMPTZ, timestamp()),
    ]
}

pub(super) fn column(found: &tokio_postgres::Column) -> Column {
    let own = found.type_();
    let name = DIALECT.quote(found.name());
    let (item, brackets) = if let Kind::Array(item) = own.kind() {
        (item, "[]")
    } else {
        (own, "")
    };
    let shaped = |flat: DataType| {
        if brackets.is_empty() {
            flat
        } else {
            list_of(flat)
        }
    };
    let binary = binary_types()
        .into_iter()
        .find(|(known, _)| known == item)
        .map(|(_, data_type)| data_type);
    let size = found.type_modifier() - 4;
    let precision = size >> 16;
    let scale = size & 0x7ff;
    let is_decimal = *item == Type::NUMERIC && (1..=38).contains(&precision) && scale <= precision;
    let seen = is_decimal
        .then_some(DataType::Decimal128(precision as u8, scale as i8))
        .or(binary.clone());
    let kept = KEPT.contains(&item.name()) && seen.is_none();
    Column {
        loss: None,
        example: None,
        is_loose: *item == Type::NUMERIC && !is_decimal,
        field: Field::new(found.name(), shaped(seen.unwrap_or(DataType::Utf8)), true)
            .with_metadata(
                kept.then(|| (TYPE_KEY.into(), format!("{}{brackets}", item.name())))
                    .into_iter()
                    .collect(),
            ),
        select: match brackets {
            _ if binary.is_some() => name,
            // A cast to text would add a netmask, which the type's own output function does not.
            "" if *item == Type::INET => format!("NULLIF(format('%s', {name}), '')"),
            _ if *item == Type::INET => format!("CAST(CAST({name} AS text) AS text[])"),
            _ => format!("CAST({name} AS text{brackets})"),
        },
        sent: shaped(binary.unwrap_or(DataType::Utf8)),
        // With no size, so that a value that is too long is refused and not cut.
        native: Some(format!(
            "{}.{}",
            DIALECT.quote(own.schema()),
            DIALECT.quote(own.name())
        )),
    }
}

/// The type that `field` had in the table that it came from, if it is still text.
pub(crate) fn kept_type(field: &Field) -> Option<String> {
    let kept = field.metadata().get(TYPE_KEY)?;
    let (name, text) = kept
        .strip_suffix("[]")
        .map_or((kept.as_str(), DataType::Utf8), |name| {
            (name, list_of(DataType::Utf8))
        });
    (KEPT.contains(&name) && canonical(field.data_type()) == text).then(|| kept.clone())
}
