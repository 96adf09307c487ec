//! Whatever the bytes, the CSV reader gives valid batches or an error.
#![no_main]

use airlock_formats::Format;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| airlock_fuzz::read(bytes, Format::Csv));
