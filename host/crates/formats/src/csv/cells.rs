//! The quick way to find cells: in place, 64 bytes at a time. It gives up where a quote is not at
//! the edge of its cell.

use std::ops::Range;

use wide::u8x16;

use super::dialect::Dialect;

const BLOCK: usize = 64;

/// Where the cells and records of a text are.
#[derive(Debug, PartialEq)]
pub(super) struct Index {
    /// Where each cell starts, and one more. A cell ends one byte before the next starts.
    pub(super) starts: Vec<u32>,
    /// Each record's cells.
    pub(super) records: Vec<Range<u32>>,
    /// Where each record's bytes start, with any empty lines before it; and where the last ends.
    pub(super) offsets: Vec<usize>,
}

impl Index {
    pub(super) fn for_bytes(count: usize) -> Self {
        let mut starts = Vec::with_capacity(count / 6 + BLOCK);
        starts.push(0);
        Self {
            starts,
            records: Vec::with_capacity(count / 64),
            offsets: vec![0],
        }
    }
}

/// A bit for each byte of a block that, outside quotes, ends a cell or a line.
struct Ends {
    cells: u64,
    lines: u64,
}

/// Hands `visit` each block's start and ends, with a line end after the last byte. Tells whether
/// the text ends within quotes; none if a quote is neither at the edge of a cell nor, where that is
/// allowed, `doubled`.
fn scan(
    bytes: &[u8],
    dialect: &Dialect,
    doubled: bool,
    visit: impl FnMut(usize, Ends),
) -> Option<bool> {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("popcnt")
    {
        // SAFETY: the processor has all that the function is compiled for.
        return unsafe { scan_with_avx2(bytes, dialect, doubled, visit) };
    }
    scan_with(bytes, dialect, doubled, visit, places)
}

/// A bit for each byte of `block` that is `mark`.
#[inline(always)]
fn places(block: &[u8; BLOCK], mark: u8) -> u64 {
    let (parts, _) = block.as_chunks::<16>();
    let mut bits = 0;
    for part in parts.iter().rev() {
        let equal = u8x16::from(*part).simd_eq(u8x16::splat(mark));
        bits = bits << 16 | u64::from(equal.to_bitmask());
    }
    bits
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,bmi1,popcnt")]
fn scan_with_avx2(
    bytes: &[u8],
    dialect: &Dialect,
    doubled: bool,
    visit: impl FnMut(usize, Ends),
) -> Option<bool> {
    use std::arch::x86_64::{__m256i, _mm256_cmpeq_epi8, _mm256_movemask_epi8, _mm256_set1_epi8};
    scan_with(bytes, dialect, doubled, visit, |block, mark| {
        let [low, high]: [__m256i; 2] = wide::bytemuck::cast(*block);
        let marks = _mm256_set1_epi8(mark as i8);
        let low = _mm256_movemask_epi8(_mm256_cmpeq_epi8(low, marks)) as u32;
        u64::from(low) | (_mm256_movemask_epi8(_mm256_cmpeq_epi8(high, marks)) as u64) << 32
    })
}

#[inline(always)]
fn scan_with(
    bytes: &[u8],
    dialect: &Dialect,
    doubled: bool,
    mut visit: impl FnMut(usize, Ends),
    places: impl Fn(&[u8; BLOCK], u8) -> u64,
) -> Option<bool> {
    let escapes = dialect
        .escape
        .is_some_and(|escape| Some(escape) != dialect.quote);
    if escapes
        || dialect.padded
        || dialect.comment.is_some()
        || [Some(0), dialect.quote].contains(&Some(dialect.delimiter))
    {
        return None;
    }
    let (blocks, rest) = bytes.as_chunks::<BLOCK>();
    let mut last = [0; BLOCK];
    last[..rest.len()].copy_from_slice(rest);
    last[rest.len()] = b'\n';
    // Of the byte before the block: whether it is within quotes, lets a quote open, and closed one.
    let mut within = 0u64;
    let mut may_open = 1;
    let mut closed = 0;
    for (number, block) in blocks.iter().chain([&last]).enumerate() {
        let quotes = if let Some(quote) = dialect.quote {
            places(block, quote)
        } else {
            0
        };
        let lines = places(block, b'\n') | places(block, b'\r');
        // Each bit becomes the parity of the quotes up to it.
        let quoted = [1, 2, 4, 8, 16, 32]
            .into_iter()
            .fold(quotes, |sum, shift| sum ^ sum << shift)
            ^ within;
        let cells = (lines | places(block, dialect.delimiter)) & !quoted;
        let opening = quotes & quoted;
        let closing = quotes & !quoted;
        let edges = cells | if doubled { quotes } else { 0 };
        if opening & !(edges << 1 | may_open) != 0 || (closing << 1 | closed) & !edges != 0 {
            return None;
        }
        within = (quoted >> 63).wrapping_neg();
        may_open = edges >> 63;
        closed = closing >> 63;
        visit(
            number * BLOCK,
            Ends {
                cells,
                lines: lines & !quoted,
            },
        );
    }
    Some(within != 0)
}

/// How many of `bytes`, which more will follow, are whole records.
pub(super) fn whole_records(bytes: &[u8], dialect: &Dialect) -> Option<usize> {
    let mut whole = 0;
    scan(
        bytes,
        dialect,
        true,
        |start: usize, Ends { mut lines, .. }| {
            // The scan takes the end of the bytes for that of a line, but more may follow.
            if start + BLOCK > bytes.len() {
                lines &= !(1 << (bytes.len() - start));
            }
            if lines != 0 {
                whole = start + BLOCK - lines.leading_zeros() as usize;
            }
        },
    )?;
    Some(whole)
}

/// The cells still have their quotes.
pub(super) fn find(bytes: &[u8], dialect: &Dialect) -> Option<Index> {
    let mut index = Index::for_bytes(bytes.len());
    let mut first = 0;
    let mut found = [0; BLOCK];
    let unclosed = scan(
        bytes,
        dialect,
        false,
        #[inline(always)]
        |start, Ends { cells, mut lines }| {
            // Four at a time, as the processor cannot foresee how many there are.
            let mut bits = cells;
            let count = cells.count_ones() as usize;
            for four in &mut found.as_chunks_mut::<4>().0[..count.div_ceil(4)] {
                for next in four {
                    *next = start as u32 + bits.trailing_zeros() + 1;
                    bits &= bits.wrapping_sub(1);
                }
            }
            let before = index.starts.len();
            match found.first_chunk::<16>().filter(|_| count <= 16) {
                Some(usual) => index.starts.extend_from_slice(usual),
                None => index.starts.extend_from_slice(&found),
            }
            index.starts.truncate(before + count);
            while lines != 0 {
                let past = before + (cells & (lines - 1) & !lines).count_ones() as usize;
                if index.starts[past] - index.starts[first] > 1 {
                    index.records.push(first as u32..past as u32);
                    index
                        .offsets
                        .push(bytes.len().min(index.starts[past] as usize));
                }
                first = past;
                lines = lines & (lines - 1);
            }
        },
    )?;
    (!unclosed && !bytes.starts_with("\u{feff}".as_bytes())).then_some(index)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A processor with AVX2 does not use it otherwise.
    #[test]
    fn the_portable_search_finds_each_place() {
        let block = std::array::from_fn(|place| {
            if [0, 15, 16, 40, 63].contains(&place) {
                b','
            } else {
                0xac
            }
        });
        assert_eq!(
            places(&block, b','),
            1 | 1 << 15 | 1 << 16 | 1 << 40 | 1 << 63
        );
    }
}
