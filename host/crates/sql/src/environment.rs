//! What gives SQL its meaning, beside its tables.

use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;

use crate::SqlDialect;

/// A dialect, and the functions that a pipeline adds to it.
#[derive(Clone, Debug, Default)]
pub struct Environment {
    /// Whose meaning the SQL has.
    pub dialect: SqlDialect,
    /// They hide the dialect's own functions of the same names.
    pub functions: Vec<Arc<ScalarUDF>>,
}

impl Environment {
    /// The same in another dialect.
    pub fn in_dialect(&self, dialect: SqlDialect) -> Self {
        Self {
            dialect,
            functions: self.functions.clone(),
        }
    }

    pub(crate) fn function(&self, name: &str) -> Option<&Arc<ScalarUDF>> {
        let mut functions = self.functions.iter();
        functions.find(|function| function.name().eq_ignore_ascii_case(name))
    }
}
