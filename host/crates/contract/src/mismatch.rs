use std::fmt;

/// One way in which a schema differs from a contract.
#[derive(Clone, Debug, PartialEq)]
pub struct Difference {
    /// The column.
    pub column: String,
    /// What the contract declares.
    pub expected: String,
    /// What is there.
    pub found: String,
    /// Why that will not do.
    pub reason: String,
}

impl Difference {
    /// A column that is not among `present`.
    pub fn missing<'a>(
        column: &str,
        expected: &str,
        present: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        let reason = match airlock_text::nearest(column, present) {
            Some(near) => format!("missing; did you mean `{near}`?"),
            None => "missing".into(),
        };
        Self {
            column: column.into(),
            expected: expected.into(),
            found: "-".into(),
            reason,
        }
    }
}

/// Every way in which a schema differs from a contract. It prints as a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Mismatch(pub Vec<Difference>);

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self
            .0
            .iter()
            .map(|d| [&d.column, &d.expected, &d.found, &d.reason].map(String::clone));
        f.write_str(&text_table(["column", "expected", "found", "reason"], rows))
    }
}

impl std::error::Error for Mismatch {}

/// Rows in aligned columns under a header, with no line end after the last.
pub fn text_table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let one_line = |cell: String| airlock_text::printable(&cell).replace(['\n', '\t'], " ");
    let rows: Vec<[String; N]> = std::iter::once(header.map(String::from))
        .chain(rows)
        .map(|row| row.map(one_line))
        .collect();
    // One long cell must not push the others off the screen.
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
            .min(48)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<String> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
