//! Replacing a pattern's matches in a column. Where every match starts with one of a few texts, those are looked for in
//! all values at once, and the pattern is tried only there.

use airlock_guest::arrow_array::builder::OffsetBufferBuilder;
use airlock_guest::prelude::*;
use memchr::memmem::Finder;
use regex_automata::meta::Regex;
use regex_automata::util::captures::Captures;
use regex_automata::{Anchored, Input};
use regex_syntax::hir::literal::Extractor;

/// Each start takes a pass over the bytes, and a short one is found too often.
const MOST_STARTS: usize = 8;
const SHORTEST_START: usize = 3;

pub(crate) struct Redactor {
    pattern: Regex,
    starts: Option<Vec<Finder<'static>>>,
    replacement: String,
}

/// The new bytes of a column. Those of the old that stay are copied when the next match, or the end, has come.
struct Edit<'a> {
    old: &'a [u8],
    copied: usize,
    new: Vec<u8>,
    /// If the replacement refers to any.
    groups: Option<Captures>,
}

impl Redactor {
    pub(crate) fn new(pattern: &str, replacement: &str) -> Result<Self> {
        let syntax = regex_syntax::parse(pattern)?;
        let pattern = Regex::builder().build_from_hir(&syntax)?;
        let replacement = airlock_values::replacement_template(
            replacement,
            pattern.group_info().pattern_names(0.into()),
        )
        .map_err(Error::new)?;
        let mut starts = Extractor::new().extract(&syntax);
        starts.optimize_for_prefix_by_preference();
        let starts = starts
            .literals()
            .filter(|texts| {
                texts.len() <= MOST_STARTS && texts.iter().all(|text| text.len() >= SHORTEST_START)
            })
            .map(|texts| {
                texts
                    .iter()
                    .map(|text| Finder::new(text.as_bytes()).into_owned())
                    .collect()
            });
        Ok(Self {
            pattern,
            starts,
            replacement,
        })
    }

    /// Where in `bytes` a match may start, in order.
    fn candidates(starts: &[Finder<'_>], bytes: &[u8]) -> Vec<usize> {
        let mut found = Vec::new();
        for finder in starts {
            let after = |at: &usize| Some(at + 1 + finder.find(&bytes[at + 1..])?);
            found.extend(std::iter::successors(finder.find(bytes), after));
        }
        found.sort();
        found
    }

    /// Replaces `found` in `text`, which lies at `start` in the column.
    fn replace(
        &self,
        edit: &mut Edit<'_>,
        start: usize,
        text: &[u8],
        found: std::ops::Range<usize>,
    ) {
        edit.new
            .extend_from_slice(&edit.old[edit.copied..start + found.start]);
        edit.copied = start + found.end;
        let Some(groups) = &mut edit.groups else {
            return edit.new.extend_from_slice(self.replacement.as_bytes());
        };
        self.pattern.search_captures(
            &Input::new(text)
                .range(found.start..)
                .anchored(Anchored::Yes),
            groups,
        );
        groups.interpolate_bytes_into(text, self.replacement.as_bytes(), &mut edit.new);
    }

    /// The first match from `at`. If none starts just there, one search takes the place of all further tries.
    fn first_from(&self, text: &[u8], at: usize) -> Option<std::ops::Range<usize>> {
        let rest = Input::new(text).range(at..);
        match self
            .pattern
            .search_half(&rest.clone().anchored(Anchored::Yes))
        {
            Some(end) => Some(at..end.offset()),
            None => self.pattern.search(&rest).map(|found| found.range()),
        }
    }

    pub(crate) fn apply(&self, values: &StringArray) -> StringArray {
        let bounds = values.value_offsets();
        let first = bounds[0] as usize;
        let old = &values.value_data()[first..bounds[values.len()] as usize];
        let groups = self
            .replacement
            .contains('$')
            .then(|| self.pattern.create_captures());
        let mut edit = Edit {
            old,
            copied: 0,
            new: Vec::with_capacity(old.len()),
            groups,
        };
        let mut candidates = self
            .starts
            .as_ref()
            .map(|starts| Self::candidates(starts, old).into_iter().peekable());
        let (mut offsets, mut length) = (OffsetBufferBuilder::new(values.len()), 0);
        for bound in bounds.windows(2) {
            let (start, end) = (bound[0] as usize - first, bound[1] as usize - first);
            let text = &old[start..end];
            if let Some(candidates) = &mut candidates {
                let mut searched = start;
                while let Some(at) = candidates.next_if(|at| *at < end) {
                    if at >= searched {
                        let found = self.first_from(text, at - start);
                        searched = found.as_ref().map_or(end, |found| start + found.end);
                        found
                            .into_iter()
                            .for_each(|found| self.replace(&mut edit, start, text, found));
                    }
                }
            } else {
                self.pattern
                    .find_iter(text)
                    .for_each(|found| self.replace(&mut edit, start, text, found.range()));
            }
            let before = std::mem::replace(&mut length, edit.new.len() + end - edit.copied);
            offsets.push_length(length - before);
        }
        edit.new.extend_from_slice(&old[edit.copied..]);
        // SAFETY: the pattern matches only whole characters, so the values are cut and joined between characters.
        unsafe {
            StringArray::new_unchecked(offsets.finish(), edit.new.into(), values.nulls().cloned())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_is_redacted_as_each_of_its_values_is() {
        let pieces = ["", "a", "aa", "ab", "bab c", "é", "aaa"];
        let texts = (0..7usize.pow(3)).map(|n| {
            [n % 7, n / 7 % 7, n / 49]
                .map(|piece| pieces[piece])
                .concat()
        });
        let values: StringArray = texts
            .enumerate()
            .map(|(row, text)| (row % 11 > 0).then_some(text))
            .collect();
        let patterns = r"(aaa) (aab|aba)[a-c]* ^(aaa) (aba)$ \b(bab)\b (aaa.*c|bab) (a*) (?i)(AAB) (éaa)|aaé () (?s)^(.*)$";
        for (pattern, with) in patterns
            .split(' ')
            .flat_map(|pattern| [(pattern, "#"), (pattern, "<${1}>")])
        {
            let (reference, part) = (regex::Regex::new(pattern).unwrap(), values.slice(5, 330));
            let wanted: StringArray = part
                .iter()
                .map(|text| text.map(|text| reference.replace_all(text, with)))
                .collect();
            assert_eq!(
                Redactor::new(pattern, with).unwrap().apply(&part),
                wanted,
                "{pattern}"
            );
        }
    }
}
