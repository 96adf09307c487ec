//! Every place in a column of text at which a pattern's match starts, found in one pass.
//!
//! A search costs more to set up than a short value takes to read, and each of its steps waits for
//! the one before. So the reversed pattern's automaton runs backwards over the bytes of all values,
//! in several lanes at once. Wherever it accepts, a match starts.

use std::array::from_fn;
use std::ops::Range;

use crate::step_table::{
    ACCEPTS_AT_EDGE, ACCEPTS_BEFORE, AT_EDGE, Step, StepTable, Steps, Symbol, UNSURE, symbol_of,
};

const LANES: usize = 4;
/// The symbols of each lane that are marked without a look at whether their steps are known.
const BLOCK: usize = 16;
/// Read backwards, a match "before" a byte starts at the next, and one at the edge at the byte
/// itself.
const FOUND: Symbol = ACCEPTS_BEFORE | ACCEPTS_AT_EDGE | UNSURE;
const WITHOUT_FLAGS: Symbol = ACCEPTS_BEFORE - 1;

/// Where matches start in a column's bytes. It is asked about ever later places.
pub(crate) struct MatchStarts {
    /// Each byte's symbol, with the flags of its step.
    marks: Vec<Symbol>,
    /// The first mark with a finding that may still be asked for; past the last if there is none.
    next: usize,
}

impl MatchStarts {
    /// Those in `bytes`, whose values lie between the ascending `bounds`, the first of which is 0.
    /// `table` reads backwards, and its pattern has no empty match.
    pub(crate) fn find(table: &mut StepTable, bytes: &[u8], bounds: &[usize]) -> Option<Self> {
        let mut marks = Vec::from_iter(bytes.iter().map(|byte| symbol_of(*byte)));
        for bound in bounds {
            if let Some(mark) = marks.get_mut(*bound) {
                *mark |= AT_EDGE;
            }
        }
        mark_lanes(table, lanes_of(&mut marks, bounds))?;
        let next = next_found(&marks, 0);
        Some(Self { marks, next })
    }

    /// Whether the value in `range` has no match.
    #[inline]
    pub(crate) fn rules_out(&mut self, range: &Range<usize>) -> bool {
        self.pass(range.start);
        self.next >= range.end
    }

    /// Whether the starts are known in the value whose first byte is at `start`.
    #[inline]
    pub(crate) fn is_sure_of(&self, start: usize) -> bool {
        self.marks[start] & UNSURE == 0
    }

    /// The first start in `range`, which goes to the end of a value.
    #[inline]
    pub(crate) fn first_in(&mut self, range: Range<usize>) -> Option<usize> {
        if range.is_empty() {
            return None;
        }
        if self.marks[range.start] & ACCEPTS_AT_EDGE != 0 {
            return Some(range.start);
        }
        // No match is empty, so the last byte of the value before tells of none.
        let before = range.start.checked_sub(1);
        if before.is_some_and(|before| self.marks[before] & ACCEPTS_BEFORE != 0) {
            return Some(range.start);
        }
        self.pass(range.start);
        (self.next < range.end).then_some(self.next + 1)
    }

    #[inline]
    fn pass(&mut self, place: usize) {
        if self.next < place {
            self.next = next_found(&self.marks, place);
        }
    }
}

/// Lanes of about equal length, each of whole values.
fn lanes_of<'a>(mut marks: &'a mut [Symbol], bounds: &[usize]) -> [&'a mut [Symbol]; LANES] {
    let length = marks.len();
    let mut start = 0;
    from_fn(|number| {
        let even_end = length.div_ceil(LANES) * (number + 1);
        let next_bound = bounds.get(bounds.partition_point(|bound| *bound < even_end));
        let end = next_bound.copied().unwrap_or(length);
        let (lane, later) = std::mem::take(&mut marks).split_at_mut(end - start);
        marks = later;
        start = end;
        lane
    })
}

fn mark_lanes(table: &mut StepTable, mut lanes: [&mut [Symbol]; LANES]) -> Option<()> {
    let block_count = lanes.iter().map(|lane| lane.len() / BLOCK).min()?;
    let mut steps = [Step::RESTART; LANES];
    for (lane, step) in lanes.iter_mut().zip(&mut steps) {
        *step = mark_learning(table, &mut lane[block_count * BLOCK..], *step)?;
    }
    let mut lanes = lanes.map(|lane| lane.as_chunks_mut::<BLOCK>().0);
    for number in (0..block_count).rev() {
        let blocks = lanes.each_mut().map(|lane| &mut lane[number]);
        let before = steps;
        mark_blocks(table.known(), blocks, &mut steps);
        for lane in 0..LANES {
            if steps[lane] == Step::UNKNOWN {
                steps[lane] = mark_learning(table, &mut lanes[lane][number], before[lane])?;
            }
        }
    }
    Some(())
}

/// It has no branch and no call, so that Wasm's compiler keeps all in registers. An unknown step
/// sets no flag, so the block can be marked again.
#[inline(never)]
fn mark_blocks(known: &Steps, mut blocks: [&mut [Symbol; BLOCK]; LANES], last: &mut [Step; LANES]) {
    let mut steps = *last;
    macro_rules! mark_places {
        ($($place:literal)*) => {$(
            for (block, step) in blocks.iter_mut().zip(&mut steps) {
                *step = known.next(*step, block[$place]);
                block[$place] |= step.flags();
            }
        )*};
    }
    mark_places!(15 14 13 12 11 10 9 8 7 6 5 4 3 2 1 0);
    *last = steps;
}

/// Marks `symbols` from the last, and gives the step of the first.
fn mark_learning(table: &mut StepTable, symbols: &mut [Symbol], mut step: Step) -> Option<Step> {
    for symbol in symbols.iter_mut().rev() {
        step = table.next(step, *symbol & WITHOUT_FLAGS)?;
        *symbol |= step.flags();
    }
    Some(step)
}

/// The first of `marks` from `start` on that has a finding, or their end.
fn next_found(marks: &[Symbol], start: usize) -> usize {
    const EACH_FOUND: u64 = FOUND as u64 * 0x0001_0001_0001_0001;
    let (groups, rest) = marks[start..].as_chunks::<8>();
    for (number, group) in groups.iter().enumerate() {
        let [low, high] = from_fn(|half| joined(&group.as_chunks().0[half]) & EACH_FOUND);
        if low | high != 0 {
            let findings = u128::from(low) | u128::from(high) << 64;
            return start + 8 * number + findings.trailing_zeros() as usize / 16;
        }
    }
    let within_rest = rest.iter().position(|mark| mark & FOUND != 0);
    start + 8 * groups.len() + within_rest.unwrap_or(rest.len())
}

/// Four marks in one word, the first lowest.
#[inline(always)]
fn joined(marks: &[Symbol; 4]) -> u64 {
    let from_last = marks.iter().rev();
    from_last.fold(0, |word, mark| word << 16 | u64::from(*mark))
}
