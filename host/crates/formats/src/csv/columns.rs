//! What the cells under a header show of their columns.

use airlock_values::Profile;
use arrow::datatypes::DataType;

use super::disguises;
use super::header::Header;
use crate::guesses::is_value;
use crate::inference::Mixture;
use crate::inferred_type::InferredType;
use crate::{Options, Survey, fractions};

/// Rows whose columns are surveyed one after another, while they are in the processor's cache.
const TILE_ROWS: usize = 128;

/// Surveys `rows`. `cell` gives the text in a row and a column, unless that is null.
pub(crate) fn survey<'a>(
    header: &Header,
    options: &Options,
    rows: &[usize],
    cell: impl Fn(usize, usize) -> Option<&'a str>,
) -> Survey {
    let mut profiles = vec![Profile::default(); header.names.len()];
    for tile in rows.chunks(TILE_ROWS) {
        for (column, profile) in profiles.iter_mut().enumerate() {
            let cells = tile.iter().filter_map(
                #[inline(always)]
                |row| cell(*row, column),
            );
            profile.observe_all(cells, &options.spelling);
        }
    }

    let unnamed = header
        .unnamed
        .iter()
        .map(|column| header.names[*column].clone());
    let mut survey = Survey {
        from_header: true,
        records: rows.len() as u64,
        unnamed: unnamed.collect(),
        notices: header.notice.iter().cloned().collect(),
        ..Survey::default()
    };
    for (column, (name, profile)) in header.names.iter().zip(profiles).enumerate() {
        let cells = rows.iter().filter_map(|row| cell(*row, column));
        if options.infers_types() && options.declared.fields.find(name).is_none() {
            survey
                .notices
                .extend(disguises::notice(name, cells.clone()));
        }
        survey
            .notices
            .extend(fractions::notice(name, cells.clone(), options));
        let mixture = if profile.data_type(&options.spelling) == Ok(DataType::Utf8) {
            mixture_in_text(cells, survey.records)
        } else {
            Mixture {
                values: survey.records,
                ..Mixture::default()
            }
        };
        survey.mixtures.insert(name.clone(), mixture);
        survey
            .columns
            .insert(name.clone(), InferredType::Cells(profile));
    }
    survey
}

/// The mixture in a chunk's column that is text, judged by its first cells.
fn mixture_in_text<'a>(cells: impl Iterator<Item = &'a str> + Clone, rows: u64) -> Mixture {
    const SAMPLE: usize = 20;
    let cells = cells.filter(|cell| !cell.trim().is_empty());
    let sampled = cells.clone().take(SAMPLE).count() as u64;
    let values = cells
        .clone()
        .take(SAMPLE)
        .filter(|cell| is_value(cell))
        .count() as u64;
    // A full sample stands for all rows.
    let weight = if sampled == SAMPLE as u64 {
        rows / sampled
    } else {
        1
    };
    // Telling a word is slow, so the search goes on only where its result is likely to be shown.
    let searched = if values * 2 > sampled {
        usize::MAX
    } else {
        SAMPLE
    };
    let is_code = |cell: &str| cell.trim().bytes().all(|byte| byte.is_ascii_digit());
    let first_word = cells
        .take(searched)
        .find(|cell| !is_code(cell) && !is_value(cell));
    Mixture {
        values: values * weight,
        words: (sampled - values) * weight,
        first_word: first_word.map(airlock_text::quoted),
    }
}
