//! Replacing a regular expression's matches in a column of text.

use std::ops::Range;

use arrow_array::{Array, StringArray};
use arrow_buffer::OffsetBuffer;
use regex_automata::hybrid::dfa::DFA;
use regex_automata::meta::{Cache, Regex};
use regex_automata::util::captures::Captures;
use regex_automata::util::iter::Searcher;
use regex_automata::util::pool::Pool;
use regex_automata::{Anchored, Input};
use regex_syntax::hir::{Hir, Look};

use crate::match_ends::EndFinder;
use crate::match_starts::MatchStarts;
use crate::step_table::{Direction, StepTable};

/// Pieces up to this length are copied as a whole block, which takes no call.
const SHORT_BYTES: usize = 32;

/// Which of a value's matches are replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occurrences {
    /// Only the first.
    First,
    /// Each that does not overlap an earlier one.
    All,
}

/// A pattern and its replacement. It gives what the `regex` crate gives for each value, but works
/// on a whole column at once. Threads can share it.
pub struct Replacer {
    pattern: Regex,
    template: String,
    occurrences: Occurrences,
    scratch: Pool<Scratch, Box<dyn Fn() -> Scratch + Send + Sync>>,
}

/// What one thread keeps from batch to batch.
struct Scratch {
    cache: Cache,
    groups: Captures,
    /// None where each value is searched on its own.
    backward: Option<StepTable>,
    /// None where the library finds the ends of matches.
    ends: Option<EndFinder>,
}

/// None if a match may be empty, or can only be at a value's edge, where a search is quicker.
fn automaton(pattern: &Hir, direction: Direction) -> Option<DFA> {
    let properties = pattern.properties();
    let is_anchored = properties.look_set_prefix().contains(Look::Start)
        || properties.look_set_suffix().contains(Look::End);
    if properties.minimum_len()? == 0 || is_anchored {
        return None;
    }
    direction.automaton(pattern)
}

fn table_of(automaton: Option<&DFA>, direction: Direction) -> Option<StepTable> {
    StepTable::new(automaton?, direction)
}

impl Replacer {
    /// `pattern` is in the syntax of the `regex` crate. Its matches are removed, until
    /// [`Self::with_template`] says what takes their place.
    pub fn new(pattern: &str, occurrences: Occurrences) -> Result<Self, String> {
        let syntax = regex_syntax::parse(pattern).map_err(|error| error.to_string())?;
        let pattern = Regex::builder().build_from_hir(&syntax);
        let pattern = pattern.map_err(|error| error.to_string())?;
        let forward = automaton(&syntax, Direction::Forward);
        let backward = automaton(&syntax, Direction::Backward);
        let shared = pattern.clone();
        Ok(Self {
            pattern,
            template: String::new(),
            occurrences,
            scratch: Pool::new(Box::new(move || Scratch {
                cache: shared.create_cache(),
                groups: shared.create_captures(),
                backward: table_of(backward.as_ref(), Direction::Backward),
                ends: table_of(forward.as_ref(), Direction::Forward).map(EndFinder::new),
            })),
        })
    }

    /// The names of the pattern's groups, from that of the whole match.
    pub fn group_names(&self) -> impl Iterator<Item = Option<&str>> {
        self.pattern.group_info().pattern_names(0.into())
    }

    /// The same with `template` in each match's place. There, `${1}` is the first group.
    pub fn with_template(self, template: String) -> Self {
        Self { template, ..self }
    }

    /// The new `values`. It fails if they are too large for one array.
    #[inline(never)]
    pub fn apply(&self, values: &StringArray) -> Result<StringArray, String> {
        let offsets = values.value_offsets();
        let first = offsets[0] as usize;
        let bounds = Vec::from_iter(offsets.iter().map(|offset| *offset as usize - first));
        let old = &values.value_data()[first..first + bounds[values.len()]];

        let mut scratch = self.scratch.get();
        let backward = scratch.backward.as_mut();
        let mut starts = backward.and_then(|table| MatchStarts::find(table, old, &bounds));
        if starts.is_none() {
            scratch.backward = None;
        }
        let padded_template = [self.template.as_bytes(), &[0; SHORT_BYTES]].concat();
        let mut edit = Edit {
            replacer: self,
            scratch: &mut scratch,
            has_references: self.template.contains('$'),
            padded_template: &padded_template,
            old,
            copied: 0,
            new: Vec::with_capacity(old.len() + old.len() / 8),
        };
        let mut new_offsets = Vec::with_capacity(bounds.len());
        new_offsets.push(0);
        for pair in bounds.windows(2) {
            let value = pair[0]..pair[1];
            match &mut starts {
                Some(starts) => {
                    if !starts.rules_out(&value) {
                        edit.replace_at_starts(&value, starts);
                    }
                }
                None => edit.replace_by_search(&value),
            }
            let end = edit.new.len() + (value.end - edit.copied);
            new_offsets.push(i32::try_from(end).map_err(|_| TOO_LARGE)?);
        }
        let mut new = edit.new;
        new.extend_from_slice(&old[edit.copied..]);
        let offsets = OffsetBuffer::new(new_offsets.into());
        // SAFETY: a pattern matches only whole characters, so values are cut and joined between
        // characters. There is an offset for each value, and the last is the end of `new`.
        Ok(unsafe { StringArray::new_unchecked(offsets, new.into(), values.nulls().cloned()) })
    }
}

const TOO_LARGE: &str =
    "the replacements make more than 2 GiB of text of one batch of rows; make them shorter";

/// A column's new bytes. Old ones that stay are copied when the next match, or the end, has come.
struct Edit<'a> {
    replacer: &'a Replacer,
    scratch: &'a mut Scratch,
    /// Whether the template may name a group.
    has_references: bool,
    /// With room behind it for a whole block.
    padded_template: &'a [u8],
    old: &'a [u8],
    /// How many of `old` have been dealt with.
    copied: usize,
    new: Vec<u8>,
}

impl Edit<'_> {
    #[inline(never)]
    fn replace_at_starts(&mut self, value: &Range<usize>, starts: &mut MatchStarts) {
        if !starts.is_sure_of(value.start) {
            return self.replace_by_search(value);
        }
        let mut searched = value.start;
        while let Some(start) = starts.first_in(searched..value.end) {
            // The pattern itself has the last word.
            let Some(end) = self.end_of_match(value, start) else {
                searched = start + 1;
                continue;
            };
            self.replace(value, start..end);
            searched = end;
            if self.is_done_with_value() {
                break;
            }
        }
    }

    #[inline(never)]
    fn replace_by_search(&mut self, value: &Range<usize>) {
        let pattern = &self.replacer.pattern;
        let mut matches = Searcher::new(Input::new(&self.old[value.clone()]));
        while let Some(found) =
            matches.advance(|rest| Ok(pattern.search_with(&mut self.scratch.cache, rest)))
        {
            let start = value.start + found.start();
            if self.has_references {
                self.search_at(value, start);
            }
            self.replace(value, start..value.start + found.end());
            if self.is_done_with_value() {
                break;
            }
        }
    }

    /// A value that has outgrown any array is refused, so no more memory is spent on it.
    fn is_done_with_value(&self) -> bool {
        self.replacer.occurrences == Occurrences::First || self.new.len() > i32::MAX as usize
    }

    /// Of the match at `start`. It finds the groups too, if the template needs them.
    #[inline]
    fn end_of_match(&mut self, value: &Range<usize>, start: usize) -> Option<usize> {
        let ends = self.scratch.ends.as_mut().filter(|_| !self.has_references);
        let text = &self.old[value.clone()];
        match ends.and_then(|ends| ends.find(text, start - value.start)) {
            Some(end) => Some(value.start + end),
            None => self.search_at(value, start),
        }
    }

    /// Like [`Self::end_of_match`], by the library.
    #[inline(never)]
    fn search_at(&mut self, value: &Range<usize>, start: usize) -> Option<usize> {
        let pattern = &self.replacer.pattern;
        let Scratch { cache, groups, .. } = self.scratch;
        let rest = Input::new(&self.old[value.clone()]).range(start - value.start..);
        let rest = rest.anchored(Anchored::Yes);
        let end = if self.has_references {
            pattern.search_captures_with(cache, &rest, groups);
            groups.get_match()?.end()
        } else {
            pattern.search_half_with(cache, &rest)?.offset()
        };
        Some(value.start + end)
    }

    #[inline(always)]
    fn replace(&mut self, value: &Range<usize>, found: Range<usize>) {
        append(
            &mut self.new,
            &self.old[self.copied..],
            found.start - self.copied,
        );
        self.copied = found.end;
        if self.has_references {
            self.expand_template(value);
        } else {
            append(
                &mut self.new,
                self.padded_template,
                self.replacer.template.len(),
            );
        }
    }

    #[inline(never)]
    fn expand_template(&mut self, value: &Range<usize>) {
        let text = &self.old[value.clone()];
        let template = self.replacer.template.as_bytes();
        let groups = &self.scratch.groups;
        groups.interpolate_bytes_into(text, template, &mut self.new);
    }
}

/// Appends the first `count` of `bytes`.
#[inline(always)]
fn append(to: &mut Vec<u8>, bytes: &[u8], count: usize) {
    let length = to.len() + count;
    match bytes
        .first_chunk::<SHORT_BYTES>()
        .filter(|_| count <= SHORT_BYTES)
    {
        Some(block) => to.extend_from_slice(block),
        None => to.extend_from_slice(&bytes[..count]),
    }
    to.truncate(length);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn check(pattern: &str, values: &StringArray) {
        let reference = regex::Regex::new(pattern).unwrap();
        for (occurrences, limit) in [(Occurrences::All, 0), (Occurrences::First, 1)] {
            for template in ["#", "<${1}$0$$>"] {
                let replacer = Replacer::new(pattern, occurrences).unwrap();
                let replacer = replacer.with_template(template.into());
                // The second batch meets what the first has left behind.
                for part in [values.clone(), values.slice(1, values.len() - 1)] {
                    let wanted = part.iter();
                    let wanted =
                        wanted.map(|text| Some(reference.replacen(text?, limit, template)));
                    let found = replacer.apply(&part).unwrap();
                    found.to_data().validate_full().unwrap();
                    assert_eq!(found, wanted.collect(), "{pattern} in {part:?}");
                }
            }
        }
    }

    fn patterns() -> impl Strategy<Value = String> {
        let atoms = r"a b ab é \n \x20 . [ab] [^a] (?i:É) (?-u:\w) \b \B (?-u:\b) \b{start} ^ $ (?m:^) (?m:$) (?mR:^) (?mR:$)";
        let atom = prop::sample::select(Vec::from_iter(atoms.split(' '))).prop_map(String::from);
        atom.prop_recursive(3, 12, 3, |inner| {
            let repeats = prop::sample::select(&["", "?", "*", "+", "+?", "{2}", "{1,3}"][..]);
            prop_oneof![
                3 => prop::collection::vec(inner.clone(), 2..4).prop_map(|parts| parts.concat()),
                1 => prop::collection::vec(inner.clone(), 2..4).prop_map(|parts| parts.join("|")),
                2 => (inner, repeats).prop_map(|(part, repeat)| format!("({part}){repeat}")),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_column_is_replaced_in_as_each_of_its_values_is(
            pattern in patterns(),
            values in prop::collection::vec(prop::option::weighted(0.9, "[aaabbb é\r\n]{0,12}"), 1..40),
        ) {
            check(&pattern, &StringArray::from(values));
        }
    }

    #[test]
    fn a_pattern_with_too_many_states_is_searched_for() {
        let bits = (0..1u32 << 13).map(|number| format!("{number:014b}"));
        let values = StringArray::from_iter_values(bits);
        let pattern = "[01]{12}1";
        let replacer = Replacer::new(pattern, Occurrences::All).unwrap();
        assert!(replacer.scratch.get().backward.is_some());
        replacer.apply(&values).unwrap();
        assert!(replacer.scratch.get().backward.is_none());
        check(pattern, &values);
        // Here it is the forward automaton that has too many.
        check("[01]*1[01]{10}", &values);
    }
}
