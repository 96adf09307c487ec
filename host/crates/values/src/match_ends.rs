//! Where a match ends, once its start is known.

use crate::step_table::{
    ACCEPTS_AT_EDGE, ACCEPTS_BEFORE, AT_EDGE, DEAD, Step, StepTable, UNSURE, symbol_of,
};

pub(crate) struct EndFinder {
    table: StepTable,
    /// The first step of a match, by the byte before it.
    starts: [Step; 256],
}

impl EndFinder {
    /// `table` reads forward.
    pub(crate) fn new(table: StepTable) -> Self {
        Self {
            table,
            starts: [Step::UNKNOWN; 256],
        }
    }

    /// The end of the match at `start` in `value`. None if it cannot tell.
    #[inline]
    pub(crate) fn find(&mut self, value: &[u8], start: usize) -> Option<usize> {
        let (before, text) = value.split_at(start);
        let (last_byte, inner) = text.split_last()?;
        let mut step = self.first_step(before.last())?;
        let mut end = None;
        for (place, byte) in (start..).zip(inner) {
            step = self.table.next(step, symbol_of(*byte))?;
            if step.flags() & ACCEPTS_BEFORE != 0 {
                end = Some(place);
            }
            if step.flags() & DEAD != 0 {
                return end;
            }
        }
        let flags = self
            .table
            .next(step, symbol_of(*last_byte) + AT_EDGE)?
            .flags();
        if flags & UNSURE != 0 {
            None
        } else if flags & ACCEPTS_AT_EDGE != 0 {
            Some(value.len())
        } else if flags & ACCEPTS_BEFORE != 0 {
            Some(value.len() - 1)
        } else {
            end
        }
    }

    #[inline]
    fn first_step(&mut self, before: Option<&u8>) -> Option<Step> {
        let Some(&byte) = before else {
            return Some(Step::RESTART);
        };
        let step = &mut self.starts[usize::from(byte)];
        if *step == Step::UNKNOWN {
            *step = self.table.start(Some(byte))?;
        }
        Some(*step)
    }
}
