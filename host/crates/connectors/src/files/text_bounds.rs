//! The least and the greatest of some texts, and bounds for them that are short enough to store.

use parquet::data_type::ByteArray;
use parquet::file::statistics::{Statistics, ValueStatistics};

/// Characters of a text's bound. A footer or a log would otherwise hold whole documents.
pub(super) const BOUND_CHARACTERS: usize = 64;

/// It is not above `text`.
pub(super) fn short_lower_bound(text: &str, characters: usize) -> String {
    String::from_iter(text.chars().take(characters))
}

/// It is not below `text`. None if no text of so few `characters` is.
pub(super) fn short_upper_bound(text: &str, characters: usize) -> Option<String> {
    let mut kept: Vec<char> = text.chars().take(characters + 1).collect();
    if kept.len() <= characters {
        return Some(text.to_owned());
    }
    kept.pop();
    while let Some(last) = kept.pop() {
        if let Some(next) = (last..=char::MAX).nth(1) {
            kept.push(next);
            return Some(String::from_iter(kept));
        }
    }
    None
}

/// It orders as its text does, mostly by the first eight bytes alone.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Keyed<'a> {
    /// With zeros behind a shorter text.
    first_bytes: u64,
    text: &'a str,
}

impl<'a> Keyed<'a> {
    #[inline(always)]
    fn new(text: &'a str) -> Self {
        let bytes = text.as_bytes();
        let padded = || std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0));
        let first_bytes = u64::from_be_bytes(bytes.first_chunk().copied().unwrap_or_else(padded));
        Self { first_bytes, text }
    }
}

/// The least and the greatest, once there is a text.
#[derive(Default)]
pub(super) struct TextBounds<'a>(Option<[Keyed<'a>; 2]>);

impl<'a> TextBounds<'a> {
    #[inline(always)]
    pub(super) fn include(&mut self, text: &'a str) {
        let keyed = Keyed::new(text);
        let [least, greatest] = self.0.get_or_insert([keyed; 2]);
        if keyed < *least {
            *least = keyed;
        } else if keyed > *greatest {
            *greatest = keyed;
        }
    }

    pub(super) fn widen(&mut self, other: &Self) {
        for keyed in other.0.into_iter().flatten() {
            self.include(keyed.text);
        }
    }

    /// The lower and the upper bound.
    pub(super) fn shortened(&self) -> Option<[String; 2]> {
        let [least, greatest] = self.0?.map(|keyed| keyed.text);
        let upper = short_upper_bound(greatest, BOUND_CHARACTERS);
        let upper = upper.unwrap_or_else(|| greatest.to_owned());
        Some([short_lower_bound(least, BOUND_CHARACTERS), upper])
    }

    /// Those of a chunk with these texts, and so many `nulls`.
    pub(super) fn statistics(&self, nulls: usize) -> Statistics {
        let nulls = Some(nulls as u64);
        let Some(([least, greatest], [lower, upper])) = self.0.zip(self.shortened()) else {
            return Statistics::byte_array(None, None, None, nulls, false);
        };
        let [min, max] = [&lower, &upper].map(|bound| Some(ByteArray::from(bound.as_str())));
        let statistics = ValueStatistics::new(min, max, None, nulls, false)
            .with_min_is_exact(lower == least.text)
            .with_max_is_exact(upper == greatest.text);
        Statistics::ByteArray(statistics)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_order_as_their_texts_do() {
        let texts = [
            "",
            "\0",
            "a",
            "a\0",
            "a\0b",
            "abcdefg",
            "abcdefgh",
            "abcdefgh\0",
            "abcdefghi",
            "é",
        ];
        assert!(texts.is_sorted());
        assert!(
            texts
                .map(Keyed::new)
                .is_sorted_by(|earlier, later| earlier < later)
        );
    }

    #[test]
    fn a_cut_upper_bound_stays_above_its_text() {
        for letter in ['a', '\u{7f}', 'é', '\u{d7ff}'] {
            let text = String::from_iter([letter; 100]);
            let bound = short_upper_bound(&text, BOUND_CHARACTERS).unwrap();
            assert!(bound > text && bound.chars().count() == BOUND_CHARACTERS);
        }
        assert_eq!(
            short_upper_bound(&String::from_iter([char::MAX; 100]), BOUND_CHARACTERS),
            None
        );
    }
}
