use std::collections::HashMap;

use airlock_hocon::{Fault, Faults, Keys, Value};
use arrow::datatypes::{DataType, Field, Fields};
use serde_json::json;

use crate::{parse_type, type_name};

/// The key of a field's description in Arrow metadata; Delta uses the same.
pub const DESCRIPTION_KEY: &str = "comment";

/// What becomes of columns that a contract does not list.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ExtraColumns {
    /// They pass.
    #[default]
    Keep,
    /// They are removed.
    Drop,
    /// They are a mismatch.
    Fail,
}

/// The fields that data must have.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contract {
    /// Name, type and nullability of each, and a description under [`DESCRIPTION_KEY`].
    pub fields: Fields,
    /// What becomes of other columns.
    pub extra_columns: ExtraColumns,
}

impl Contract {
    /// Reads `{ fields: […], extra_columns }`.
    pub fn read(value: &Value, faults: &Faults) -> Self {
        let mut keys = Keys::new(value, "a contract", faults);
        let mut names = std::collections::HashSet::new();
        keys.need("fields");
        let fields = keys.each("fields", |keys| {
            let name = keys.required("name", Value::string);
            let data_type = keys.required("type", read_type);
            let nullable = keys.flag("nullable", true);
            let description = keys.optional("description", Value::string);
            let metadata: HashMap<_, _> = description
                .map(|text| (DESCRIPTION_KEY.into(), text))
                .into_iter()
                .collect();
            let field = Field::new(name?, data_type?, nullable).with_metadata(metadata);
            if !names.insert(field.name().clone()) {
                faults.push(
                    keys.value()
                        .fault(format!("the field `{}` is listed twice", field.name())),
                );
            }
            Some(field)
        });
        let choices = [
            ("keep", ExtraColumns::Keep),
            ("drop", ExtraColumns::Drop),
            ("fail", ExtraColumns::Fail),
        ];
        let extra_columns = keys
            .optional("extra_columns", |value| value.choice(&choices))
            .unwrap_or_default();
        Self {
            fields: fields.into(),
            extra_columns,
        }
    }
}

/// Reads a type from a file.
pub fn read_type(value: &Value) -> Result<DataType, Fault> {
    parse_type(&value.string()?).map_err(|reason| value.fault(reason))
}

/// Fields as JSON: name, type and nullability, and no metadata.
pub fn describe_fields(fields: &Fields) -> serde_json::Value {
    let describe = |field: &Field| json!({"name": field.name(), "type": type_name(field.data_type()), "nullable": field.is_nullable()});
    fields.iter().map(|field| describe(field)).collect()
}
