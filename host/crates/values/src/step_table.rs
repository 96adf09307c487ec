//! A pattern's automaton as one flat table, whose steps are filled in as they are first taken.

use std::collections::HashMap;

use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{Compiler, Config, WhichCaptures};
use regex_automata::util::start;
use regex_automata::{Anchored, MatchKind};
use regex_syntax::hir::Hir;

/// A pattern that needs more is left to the library's own search.
const MOST_STATES: usize = 512;
/// The bytes of a compiled pattern, as the library's own searches limit them.
const MOST_PATTERN_BYTES: usize = 10 << 20;
const SYMBOLS: usize = 2 * 256;
const STEPS: usize = MOST_STATES * SYMBOLS;

/// Twice a byte, plus [`AT_EDGE`]. Its higher bits are free for the flags of its step.
pub(crate) type Symbol = u16;

/// The byte is the last of its value that the automaton reads.
pub(crate) const AT_EDGE: Symbol = 1;
/// A match lies before the byte. The automaton tells one byte late, as it has to see what is
/// beyond.
pub(crate) const ACCEPTS_BEFORE: Symbol = 1 << 9;
/// A match goes up to the value's edge.
pub(crate) const ACCEPTS_AT_EDGE: Symbol = 1 << 10;
/// The automaton cannot judge this value: it knows `\b` only beside ASCII. It is told at the edge.
pub(crate) const UNSURE: Symbol = 1 << 11;
/// No later byte of the value can give a match.
pub(crate) const DEAD: Symbol = 1 << 12;

#[inline(always)]
pub(crate) fn symbol_of(byte: u8) -> Symbol {
    2 * Symbol::from(byte)
}

/// The place of the next state's steps in the table, with flags above it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Step(u32);

impl Step {
    /// It leads to the table's first state, all of whose steps stay unknown.
    pub(crate) const UNKNOWN: Self = Self(0);
    /// To the state at a value's outset, where every step at an edge leads too.
    pub(crate) const RESTART: Self = Self(SYMBOLS as u32);

    #[inline(always)]
    pub(crate) fn flags(self) -> Symbol {
        (self.0 >> 16) as Symbol & !(SYMBOLS as Symbol - 1)
    }

    #[inline(always)]
    fn place_of_next(self, symbol: Symbol) -> usize {
        (self.0 as usize + usize::from(symbol)) % STEPS
    }
}

/// The steps that are known.
pub(crate) struct Steps(Box<[u32; STEPS]>);

impl Steps {
    /// The step after the `last` for a `symbol` without flags. After an unknown one, all are
    /// unknown.
    #[inline(always)]
    pub(crate) fn next(&self, last: Step, symbol: Symbol) -> Step {
        Step(self.0[last.place_of_next(symbol)])
    }
}

/// Which way an automaton reads.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    /// From a match's start. It accepts last where the pattern's preferred match ends.
    Forward,
    /// From a value's end. It accepts wherever a match starts.
    Backward,
}

impl Direction {
    /// None if the pattern is too large.
    pub(crate) fn automaton(self, pattern: &Hir) -> Option<DFA> {
        let compilation = Config::new()
            .reverse(self == Self::Backward)
            .which_captures(WhichCaptures::None)
            .nfa_size_limit(Some(MOST_PATTERN_BYTES));
        let compiled = Compiler::new()
            .configure(compilation)
            .build_from_hir(pattern);
        let matches = match self {
            Self::Forward => MatchKind::LeftmostFirst,
            Self::Backward => MatchKind::All,
        };
        // A cleared cache would void the states in the table, so a full one is an error.
        let settings = DFA::config()
            .match_kind(matches)
            .unicode_word_boundary(true)
            .minimum_cache_clear_count(Some(0));
        let mut builder = DFA::builder();
        builder
            .configure(settings)
            .build_from_nfa(compiled.ok()?)
            .ok()
    }
}

/// Its methods give none once the pattern has shown too many states.
pub(crate) struct StepTable {
    automaton: DFA,
    cache: Cache,
    anchored: Anchored,
    /// In the order of the table, from its second.
    states: Vec<LazyStateID>,
    steps_to: HashMap<LazyStateID, Step>,
    steps: Steps,
}

impl StepTable {
    /// For the `automaton` that `direction` has made.
    pub(crate) fn new(automaton: &DFA, direction: Direction) -> Option<Self> {
        let mut table = Self {
            automaton: automaton.clone(),
            cache: automaton.create_cache(),
            anchored: match direction {
                Direction::Forward => Anchored::Yes,
                Direction::Backward => Anchored::No,
            },
            states: Vec::new(),
            steps_to: HashMap::new(),
            steps: Steps(vec![0; STEPS].try_into().ok()?),
        };
        // The first state to be numbered is that of `Step::RESTART`.
        table.start(None)?;
        Some(table)
    }

    pub(crate) fn known(&self) -> &Steps {
        &self.steps
    }

    /// The step into a match that begins after the byte `before`.
    pub(crate) fn start(&mut self, before: Option<u8>) -> Option<Step> {
        let settings = start::Config::new()
            .anchored(self.anchored)
            .look_behind(before);
        let state = self
            .automaton
            .start_state(&mut self.cache, &settings)
            .ok()?;
        self.step_to(state)
    }

    /// The step after a known `last` one, for a `symbol` without flags.
    #[inline(always)]
    pub(crate) fn next(&mut self, last: Step, symbol: Symbol) -> Option<Step> {
        match self.steps.next(last, symbol) {
            Step::UNKNOWN => self.learn(last.place_of_next(symbol)),
            known => Some(known),
        }
    }

    #[cold]
    #[inline(never)]
    fn learn(&mut self, place: usize) -> Option<Step> {
        let from = self.states[place / SYMBOLS - 1];
        let byte = (place % SYMBOLS / 2) as u8;
        let to = self
            .automaton
            .next_state(&mut self.cache, from, byte)
            .ok()?;
        let mut flags = if to.is_match() { ACCEPTS_BEFORE } else { 0 };
        let mut step = Step::RESTART;
        if place as Symbol & AT_EDGE == 0 {
            flags |= if to.is_dead() { DEAD } else { 0 };
            step = self.step_to(to)?;
        } else if to.is_quit() {
            flags |= UNSURE;
        } else {
            let past = self.automaton.next_eoi_state(&mut self.cache, to).ok()?;
            flags |= if past.is_match() { ACCEPTS_AT_EDGE } else { 0 };
        }
        step.0 |= u32::from(flags) << 16;
        self.steps.0[place] = step.0;
        Some(step)
    }

    fn step_to(&mut self, state: LazyStateID) -> Option<Step> {
        if let Some(step) = self.steps_to.get(&state) {
            return Some(*step);
        }
        let number = self.states.len() + 1;
        if number == MOST_STATES {
            return None;
        }
        let step = Step((number * SYMBOLS) as u32);
        self.states.push(state);
        self.steps_to.insert(state, step);
        Some(step)
    }
}
