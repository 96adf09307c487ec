//! The quick way to find cells: in place, 64 bytes at a time. It gives up where a cell's text differs from its bytes.

use super::dialect::Dialect;

const BLOCK: usize = 64;

/// Where the cells and records of a text are.
#[derive(Debug, PartialEq)]
pub(super) struct Index {
    /// Each cell's start and end.
    pub(super) cells: Vec<(u32, u32)>,
    /// Each record's first cell, and one more.
    pub(super) firsts: Vec<usize>,
    /// Where each record's bytes start, with any empty lines before it; and where the last ends.
    pub(super) offsets: Vec<usize>,
}

impl Index {
    pub(super) fn for_bytes(count: usize) -> Self {
        Self { cells: Vec::with_capacity(count / 6), firsts: vec![0], offsets: vec![0] }
    }

    pub(super) fn end_record(&mut self, offset: usize) {
        self.firsts.push(self.cells.len());
        self.offsets.push(offset);
    }
}

/// A bit for each byte that is one of `marks`.
fn marked(block: &[u8; BLOCK], [a, b, c, d]: [u8; 4]) -> u64 {
    let mut flags = [0; BLOCK];
    for (flag, byte) in flags.iter_mut().zip(block) {
        *flag = u8::from((*byte == a) | (*byte == b) | (*byte == c) | (*byte == d));
    }
    // The product has each of eight bytes' lowest bit in its top byte.
    let packed = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rev().fold(0, |bits, eight| bits << 8 | packed(eight))
}

pub(super) fn find(bytes: &[u8], dialect: &Dialect) -> Option<Index> {
    let escapes = dialect.escape.is_some_and(|escape| Some(escape) != dialect.quote);
    if escapes || dialect.comment.is_some() || dialect.delimiter == 0 || bytes.starts_with("\u{feff}".as_bytes()) {
        return None;
    }
    let (delimiter, (blocks, rest)) = (dialect.delimiter, bytes.as_chunks::<BLOCK>());
    let marks = [delimiter, b'\n', b'\r', dialect.quote.unwrap_or(delimiter)];
    // A line end after the last byte ends the last record.
    let mut last = [0; BLOCK];
    last[..rest.len()].copy_from_slice(rest);
    last[rest.len()] = b'\n';
    let (mut index, mut start, mut quoted, mut closed) = (Index::for_bytes(bytes.len()), 0, false, 0);
    for (number, block) in blocks.iter().chain([&last]).enumerate() {
        let mut bits = marked(block, marks);
        while bits != 0 {
            let within = bits.trailing_zeros() as usize % BLOCK;
            let (at, byte) = (number * BLOCK + within, block[within]);
            bits &= bits - 1;
            if byte == delimiter && !quoted {
                index.cells.push(((start + closed) as u32, (at - closed) as u32));
                (start, closed) = (at + 1, 0);
            } else if quoted {
                if byte == marks[3] {
                    bytes.get(at + 1).is_none_or(|next| marks[..3].contains(next)).then_some(())?;
                    (quoted, closed) = (false, 1);
                }
            } else if byte == marks[3] {
                quoted = at == start;
            } else {
                if at > start || index.firsts.last() != Some(&index.cells.len()) {
                    index.cells.push(((start + closed) as u32, (at - closed) as u32));
                    index.end_record(bytes.len().min(at + 1));
                }
                (start, closed) = (at + 1, 0);
            }
        }
    }
    (!quoted).then_some(index)
}
