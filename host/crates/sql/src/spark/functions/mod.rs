//! Spark's functions and operators, by subject.

pub(super) mod aggregates;
mod arithmetic;
mod arrays;
mod calendar;
mod clock;
mod encodings;
pub(super) mod generators;
mod hashes;
mod json_text;
mod logic;
mod maps;
mod math;
mod patterns;
mod printf;
mod rounding;
mod statistics;
mod strings;
mod structs;

use super::definition::Definition;

/// Overloads of one name are tried in this order.
pub(super) static ALL: &[&[Definition]] = &[
    logic::DEFINITIONS,
    arithmetic::DEFINITIONS,
    calendar::DEFINITIONS,
    clock::DEFINITIONS,
    math::DEFINITIONS,
    rounding::DEFINITIONS,
    strings::DEFINITIONS,
    printf::DEFINITIONS,
    patterns::DEFINITIONS,
    encodings::DEFINITIONS,
    hashes::DEFINITIONS,
    arrays::DEFINITIONS,
    maps::DEFINITIONS,
    structs::DEFINITIONS,
    json_text::DEFINITIONS,
    generators::DEFINITIONS,
    aggregates::DEFINITIONS,
    statistics::DEFINITIONS,
];
