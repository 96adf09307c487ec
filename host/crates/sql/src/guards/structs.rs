//! A field of a null struct is null.
//!
//! Arrow lets the fields of a null struct hold anything, and DataFusion hands that out.

use std::sync::Arc;

use airlock_contract::Tz;
use arrow::array::{Array, ArrayRef, AsArray, StructArray};
use arrow::compute::{is_null, nullif};
use arrow::datatypes::{DataType, Fields};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};

use super::Guard;
use super::walk::rewrite_expressions;

pub(super) fn heed_null_structs(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_expressions(plan, |mut expr, schema| {
        if let Expr::ScalarFunction(call) = &mut expr
            && call.func.name() == "get_field"
            && let Some(base) = call.args.first_mut()
            && let found @ DataType::Struct(_) = base.get_type(schema)?
        {
            *base =
                Guard::NullFields.call(vec![std::mem::take(base)], all_nullable(&found), Tz::UTC);
        }
        Ok(expr)
    })
}

fn all_nullable(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Struct(fields) => DataType::Struct(nullable_fields(fields)),
        other => other.clone(),
    }
}

fn nullable_fields(fields: &Fields) -> Fields {
    let fields = fields.iter().map(|field| field.as_ref().clone());
    let fields = fields.map(|field| {
        let data_type = all_nullable(field.data_type());
        field.with_data_type(data_type).with_nullable(true)
    });
    fields.collect()
}

/// `array`, in which each field of a null struct is null, at any depth.
pub(super) fn with_null_fields(array: &ArrayRef) -> Result<ArrayRef> {
    let Some(structs) = array.as_struct_opt() else {
        return Ok(Arc::clone(array));
    };
    let is_missing = is_null(structs)?;
    let mut columns = Vec::new();
    for column in structs.columns() {
        let has_nulls_to_take = structs.null_count() > 0 && !column.data_type().is_null();
        let column = if has_nulls_to_take {
            nullif(column, &is_missing)?
        } else {
            Arc::clone(column)
        };
        columns.push(with_null_fields(&column)?);
    }
    let fields = nullable_fields(structs.fields());
    let nulls = structs.nulls().cloned();
    Ok(Arc::new(StructArray::try_new_with_length(
        fields,
        columns,
        nulls,
        structs.len(),
    )?))
}
