//! Whatever the bytes, the guard gives valid arrays or an error.
#![no_main]

use airlock_sandbox::{Limits, decode_untrusted};

libfuzzer_sys::fuzz_target!(|message: &[u8]| {
    for array in decode_untrusted(
        message,
        &Limits {
            output: 1 << 20,
            ..Limits::default()
        },
    )
    .unwrap_or_default()
    {
        array.to_data().validate_full().unwrap();
    }
});
