//! What the fuzz targets of the text readers share.

use std::io::Cursor;
use std::sync::Arc;

use airlock_formats::{Error, Format, Options, Survey, read_text};

/// Reads `bytes` in the two passes of a run. An error is a fine outcome. A panic is not, nor an
/// invalid array, nor a second pass that counts other rows than the first.
pub fn read(bytes: &[u8], format: Format) {
    // A few packed bytes can stand for gigabytes, which would test only the fuzzer's patience.
    if bytes.starts_with(&[0x1f, 0x8b]) || bytes.starts_with(&[0x28, 0xb5]) {
        return;
    }
    if let Err(error) = read_twice(bytes, format) {
        assert!(!error.to_string().is_empty());
    }
}

fn read_twice(bytes: &[u8], format: Format) -> Result<(), Error> {
    let options = Arc::new(Options::default());
    let mut survey = Survey::default();
    for chunk in read_text(Cursor::new(bytes.to_vec()), format, &options)? {
        survey.merge(chunk?.survey()?)?;
    }
    let table = survey.settle(&options)?;
    let mut rows = 0;
    for chunk in read_text(Cursor::new(bytes.to_vec()), format, &options)? {
        let batch = chunk?.batch(&table, &table.schema)?;
        assert_eq!(batch.schema(), table.schema);
        for column in batch.columns() {
            column.to_data().validate_full().unwrap();
        }
        rows += batch.num_rows() as u64;
    }
    assert_eq!(rows, survey.records());
    Ok(())
}
