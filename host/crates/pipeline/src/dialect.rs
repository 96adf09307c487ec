use airlock_hocon::{Fault, Value};

/// Whose meaning SQL has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SqlDialect {
    /// DataFusion's, which is close to PostgreSQL's.
    #[default]
    DataFusion,
    /// That of Spark 4 in its ANSI mode.
    Spark,
}

impl SqlDialect {
    /// Each with its name in a pipeline.
    pub const NAMED: [(&'static str, Self); 2] =
        [("datafusion", Self::DataFusion), ("spark", Self::Spark)];

    /// Reads the value of `dialect` or `sql_dialect`.
    pub fn read(value: &Value) -> Result<Self, Fault> {
        value.choice(&Self::NAMED)
    }

    /// Its name in a pipeline.
    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }
}
