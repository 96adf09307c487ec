//! A query in DataFusion as it comes, with none of Airlock around it.

use std::path::Path;

use datafusion::dataframe::DataFrameWriteOptions;
use datafusion::prelude::{ParquetReadOptions, SessionContext};

/// Writes the result of `query` to the Parquet file `to`. Each table is named after its file.
pub(crate) async fn run(query: &str, to: &str, files: &[&str]) -> anyhow::Result<()> {
    let session = SessionContext::new();
    for file in files {
        let name = Path::new(file)
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy();
        session
            .register_parquet(name.as_ref(), file, ParquetReadOptions::default())
            .await?;
    }
    let one_file = DataFrameWriteOptions::new().with_single_file_output(true);
    session
        .sql(query)
        .await?
        .write_parquet(to, one_file, None)
        .await?;
    Ok(())
}
