//! Makes a row of each line.

use std::io::{BufRead, BufReader, Lines};

use airlock_guest::prelude::*;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ReadLines {
    /// The name of the column.
    column: String,
}

impl Source for ReadLines {
    type Reader = Lines<BufReader<File>>;

    fn plan(&self, _: File) -> Result<Plan> {
        Ok(Plan::table().makes(&self.column, "string"))
    }

    fn begin(&mut self, file: File) -> Result<Self::Reader> {
        Ok(BufReader::with_capacity(1 << 16, file).lines())
    }

    fn read(&mut self, reader: &mut Self::Reader, out: &mut Output) -> Result<bool> {
        let lines = reader
            .take(8192)
            .collect::<std::io::Result<Vec<String>>>()?;
        let more = !lines.is_empty();
        out.emit(vec![Arc::new(StringArray::from(lines))])?;
        Ok(more)
    }
}

export_source!(ReadLines);
