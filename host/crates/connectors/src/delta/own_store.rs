//! The Delta kernel's engine, held to the table's own store.
//!
//! It fetches a Parquet file whose URL looks presigned with an HTTP client of its own, which no
//! policy sees. A checkpoint can name any URL as its sidecar.

use std::sync::Arc;

use delta_kernel::schema::SchemaRef;
use delta_kernel::{
    DeltaResult, DeltaResultIteratorStatic, Engine, EngineData, Error, EvaluationHandler,
    FileDataReadResultIterator, FileMeta, JsonHandler, ParquetFooter, ParquetHandler, PredicateRef,
    StorageHandler,
};
use url::Url;

#[derive(Clone)]
pub(super) struct OwnStore {
    pub(super) engine: Arc<dyn Engine>,
}

/// No store of ours has such URLs: they are `file:`, `s3:` and the like, and have no query.
fn check(file: &FileMeta) -> DeltaResult<()> {
    let url = &file.location;
    if matches!(url.scheme(), "http" | "https") || url.query().is_some() {
        return Err(Error::generic(format!(
            "{url} is outside the table's own store, and is not read"
        )));
    }
    Ok(())
}

impl Engine for OwnStore {
    fn evaluation_handler(&self) -> Arc<dyn EvaluationHandler> {
        self.engine.evaluation_handler()
    }

    fn storage_handler(&self) -> Arc<dyn StorageHandler> {
        self.engine.storage_handler()
    }

    fn json_handler(&self) -> Arc<dyn JsonHandler> {
        self.engine.json_handler()
    }

    fn parquet_handler(&self) -> Arc<dyn ParquetHandler> {
        Arc::new(self.clone())
    }
}

impl ParquetHandler for OwnStore {
    fn read_parquet_files(
        &self,
        files: &[FileMeta],
        schema: SchemaRef,
        predicate: Option<PredicateRef>,
    ) -> DeltaResult<FileDataReadResultIterator> {
        files.iter().try_for_each(check)?;
        let handler = self.engine.parquet_handler();
        handler.read_parquet_files(files, schema, predicate)
    }

    fn read_parquet_footer(&self, file: &FileMeta) -> DeltaResult<ParquetFooter> {
        check(file)?;
        self.engine.parquet_handler().read_parquet_footer(file)
    }

    fn write_parquet_file(
        &self,
        location: Url,
        data: DeltaResultIteratorStatic<Box<dyn EngineData>>,
    ) -> DeltaResult<()> {
        let handler = self.engine.parquet_handler();
        handler.write_parquet_file(location, data)
    }
}
