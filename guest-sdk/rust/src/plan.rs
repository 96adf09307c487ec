use serde::{Deserialize, Serialize};

/// A column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Field {
    /// Its name.
    pub name: String,
    /// Its contract type, such as `array<long>`.
    #[serde(rename = "type")]
    pub data_type: String,
    /// Whether it may hold nulls.
    pub nullable: bool,
}

impl Field {
    /// A column that may hold nulls.
    pub fn new(name: impl Into<String>, data_type: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            data_type: data_type.into(),
            nullable: true,
        }
    }

    /// The same without nulls; the host checks every batch.
    pub fn required(self) -> Self {
        Self {
            nullable: false,
            ..self
        }
    }
}

/// The columns of an input that the component may see.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Input {
    /// The columns.
    pub fields: Vec<Field>,
}

impl Input {
    /// The column called `name`.
    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| field.name == name)
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Column {
    pub(crate) name: String,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    data_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    like: Option<String>,
    nullable: bool,
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) input: usize,
}

fn is_zero(input: &usize) -> bool {
    *input == 0
}

impl Column {
    fn named(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            nullable: true,
            ..Self::default()
        }
    }
}

impl From<Field> for Column {
    fn from(field: Field) -> Self {
        Self {
            data_type: Some(field.data_type),
            nullable: field.nullable,
            ..Self::named(field.name)
        }
    }
}

/// What a component reads and makes, and how it may be run. Unless told otherwise it is stateless:
/// an instance a core.
#[derive(Clone, Debug, Default, Serialize)]
#[must_use]
pub struct Plan {
    shape: &'static str,
    run: &'static str,
    pub(crate) reads: Vec<Column>,
    pub(crate) makes: Vec<Column>,
    drops: Vec<String>,
    keys: Vec<String>,
    order_by: Vec<serde_json::Value>,
    exact_layouts: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    batch_rows: Option<usize>,
}

impl Plan {
    fn shaped(shape: &'static str) -> Self {
        Self {
            shape,
            run: "stateless",
            ..Self::default()
        }
    }

    /// One row out for each row in. Columns that it makes are added or replace their namesakes; the
    /// host carries the rest.
    pub fn columns() -> Self {
        Self::shaped("columns")
    }

    /// Any number of rows out for each row in, with [`crate::Output::emit_rows`]; the host carries
    /// the other columns.
    pub fn rows() -> Self {
        Self::shaped("rows")
    }

    /// A new table of only the columns that it makes.
    pub fn table() -> Self {
        Self::shaped("table")
    }

    /// The plan of a sink, which makes nothing.
    pub fn sink() -> Self {
        Self::table().single()
    }

    /// Reads a column as `data_type`; the host widens it if need be, or refuses the pipeline.
    pub fn reads(self, name: impl Into<String>, data_type: impl Into<String>) -> Self {
        self.reads_field(Field::new(name, data_type))
    }

    /// Like [`Self::reads`], for a field that may be [`Field::required`].
    pub fn reads_field(mut self, field: Field) -> Self {
        self.reads.push(field.into());
        self
    }

    /// Reads a column of whatever type it has.
    pub fn reads_any(mut self, name: impl Into<String>) -> Self {
        self.reads.push(Column::named(name));
        self
    }

    /// Reads a column of side input number `input`, from 1: as `data_type`, or else as it is.
    pub fn reads_side(
        mut self,
        input: usize,
        name: impl Into<String>,
        data_type: Option<&str>,
    ) -> Self {
        self.reads.push(Column {
            input,
            data_type: data_type.map(Into::into),
            ..Column::named(name)
        });
        self
    }

    /// Makes a column.
    pub fn makes(self, name: impl Into<String>, data_type: impl Into<String>) -> Self {
        self.makes_field(Field::new(name, data_type))
    }

    /// Like [`Self::makes`], for a field that may be [`Field::required`].
    pub fn makes_field(mut self, field: Field) -> Self {
        self.makes.push(field.into());
        self
    }

    /// Makes a column of the very type in which it reads the column `like` of the main input.
    pub fn makes_like(mut self, name: impl Into<String>, like: impl Into<String>) -> Self {
        self.makes.push(Column {
            like: Some(like.into()),
            ..Column::named(name)
        });
        self
    }

    /// Removes a column that the host would carry.
    pub fn drops(mut self, name: impl Into<String>) -> Self {
        self.drops.push(name.into());
        self
    }

    /// All rows of one key come to one instance, one after another.
    pub fn keyed(self, keys: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            run: "keyed",
            keys: keys.into_iter().map(Into::into).collect(),
            ..self
        }
    }

    /// All rows come to one instance.
    pub fn single(self) -> Self {
        Self {
            run: "single",
            ..self
        }
    }

    /// In a keyed or single plan, rows come in the order of this column, nulls last. Ties keep the
    /// input's order.
    pub fn order_by(mut self, column: &str, descending: bool) -> Self {
        self.order_by
            .push(serde_json::json!({"column": column, "descending": descending}));
        self
    }

    /// A batch of the main input has `most` rows at most, as a sink may need for a server.
    pub fn batch_rows(self, most: usize) -> Self {
        Self {
            batch_rows: Some(most),
            ..self
        }
    }

    /// Columns read with [`Self::reads_any`] keep their Arrow type, dictionaries and views
    /// included.
    pub fn exact_layouts(self) -> Self {
        Self {
            exact_layouts: true,
            ..self
        }
    }
}
