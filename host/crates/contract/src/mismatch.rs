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
    /// One long cell must not push the others off the screen.
    const WIDEST_COLUMN: usize = 48;
    let rows = std::iter::once(header.map(String::from)).chain(rows);
    let rows = Vec::from_iter(rows.map(|row| row.map(|cell| one_line(&cell))));
    let mut widths = [0; N];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().clamp(*width, WIDEST_COLUMN);
        }
    }
    let lines = rows.iter().map(|row| padded_line(row, &widths));
    Vec::from_iter(lines).join("\n")
}

fn one_line(cell: &str) -> String {
    airlock_text::printable(cell).replace(['\n', '\t'], " ")
}

fn padded_line(cells: &[String], widths: &[usize]) -> String {
    let padded = cells
        .iter()
        .zip(widths)
        .map(|(cell, width)| format!("{cell:width$}"));
    Vec::from_iter(padded).join("  ").trim_end().to_owned()
}
