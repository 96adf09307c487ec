//! Seeded property tests of the IPC guard: whatever the bytes, it gives valid arrays or an error.

use std::sync::Arc;

use airlock_sandbox::{Limits, decode_untrusted};
use arrow::array::*;
use arrow::compute::cast;
use arrow::datatypes::{Int8Type, Int32Type};
use arrow::ipc::writer::StreamWriter;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

fn columns(words: &[Option<String>]) -> Vec<ArrayRef> {
    let words = || words.iter().map(Option::as_deref);
    let text: ArrayRef = Arc::new(words().collect::<StringArray>());
    let bytes = |word: Option<&str>| {
        Some(
            word?
                .bytes()
                .map(|byte| Some(i32::from(byte)))
                .collect::<Vec<_>>(),
        )
    };
    vec![
        Arc::new(
            words()
                .map(|word| word.map(|word| word.len() as i64))
                .collect::<Int64Array>(),
        ),
        Arc::new(
            words()
                .map(|word| word.map(str::is_empty))
                .collect::<BooleanArray>(),
        ),
        Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(
            words().map(bytes),
        )),
        Arc::new(StructArray::try_from(vec![("word", Arc::clone(&text))]).unwrap()),
        Arc::new(words().collect::<StringViewArray>()),
        Arc::new(words().collect::<DictionaryArray<Int8Type>>()),
        Arc::new(words().collect::<RunArray<Int32Type>>()),
        text,
    ]
}

fn encoded(column: &ArrayRef) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter([("x", Arc::clone(column))]).unwrap();
    let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref()).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn limits() -> Limits {
    Limits {
        output: 1 << 20,
        ..Limits::default()
    }
}

fn words() -> impl Strategy<Value = Vec<Option<String>>> {
    prop::collection::vec(prop::option::of(".{0,16}"), 1..12)
}

#[test]
fn a_huge_decimal_under_a_null_does_no_harm() {
    let hidden = Decimal256Array::new(
        vec![arrow::datatypes::i256::MAX].into(),
        Some(vec![false].into()),
    );
    let column: ArrayRef = Arc::new(hidden.with_precision_and_scale(5, 2).unwrap());
    assert_eq!(
        decode_untrusted(&encoded(&column), &limits()).unwrap()[0].null_count(),
        1
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn valid_data_passes(words in words(), start: Index) {
        let start = start.index(words.len());
        for column in columns(&words).iter().map(|column| column.slice(start, words.len() - start)) {
            let found = decode_untrusted(&encoded(&column), &limits()).unwrap().remove(0);
            prop_assert_eq!(&found, &cast(&column, found.data_type()).unwrap());
        }
    }

    #[test]
    fn damaged_data_is_refused_or_valid(words in words(), damage in prop::collection::vec(any::<(Index, u8)>(), 1..4)) {
        for mut message in columns(&words).iter().map(encoded) {
            damage.iter().for_each(|(place, byte)| *place.get_mut(&mut message) = *byte);
            for array in decode_untrusted(&message, &limits()).unwrap_or_default() {
                prop_assert!(array.to_data().validate_full().is_ok());
            }
        }
    }
}
