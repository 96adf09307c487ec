//! Where quoted cells and records end.

use std::borrow::Cow;
use std::ops::Range;

use memchr::{memchr, memchr_iter, memchr2, memrchr2};

/// Where in the bytes, and what is wrong.
pub(crate) type Misplaced = (usize, String);

#[derive(Clone, Copy, Debug)]
pub(super) struct Dialect {
    pub(super) delimiter: u8,
    pub(super) quote: Option<u8>,
    pub(super) escape: Option<u8>,
    pub(super) comment: Option<u8>,
    /// Whether spaces around a delimiter are layout, as in `a, b, c`.
    pub(super) padded: bool,
}

/// LF, CR LF and a lone CR each count once.
pub(super) fn line_ends(bytes: &[u8]) -> u64 {
    (memchr_iter(b'\n', bytes).count()
        + memchr_iter(b'\r', bytes)
            .filter(|at| bytes.get(at + 1) != Some(&b'\n'))
            .count()) as u64
}

/// The length of the first line, with its end.
pub(super) fn line_length(bytes: &[u8]) -> usize {
    memchr2(b'\n', b'\r', bytes).map_or(bytes.len(), |end| {
        end + if bytes[end..].starts_with(b"\r\n") {
            2
        } else {
            1
        }
    })
}

impl Dialect {
    fn ends_cell(&self, byte: u8) -> bool {
        byte == self.delimiter || byte == b'\n' || byte == b'\r'
    }

    /// The next quoted cell from `from`, with its quotes. Its end is past the bytes if it is not
    /// closed.
    fn next_quoted(&self, bytes: &[u8], mut from: usize) -> Option<Range<usize>> {
        let quote = self.quote?;
        let start = loop {
            let at = from + memchr(quote, bytes.get(from..)?)?;
            let before = bytes[..at]
                .iter()
                .rfind(|byte| !(self.padded && **byte == b' '));
            let in_comment = |mark: u8| {
                bytes[memrchr2(b'\n', b'\r', &bytes[..at]).map_or(0, |end| end + 1)] == mark
            };
            // A quote within a cell, as in 5" nails, is text.
            if before.is_none_or(|byte| self.ends_cell(*byte))
                && !self.comment.is_some_and(in_comment)
            {
                break at;
            }
            from = at + 1;
        };
        let mut from = start + 1;
        while let Some(offset) = bytes
            .get(from..)
            .and_then(|rest| memchr2(quote, self.escape.unwrap_or(quote), rest))
        {
            let at = from + offset;
            if bytes[at] == quote && bytes.get(at + 1) != Some(&quote) {
                return Some(start..at + 1);
            }
            from = at + 2;
        }
        Some(start..bytes.len() + 1)
    }

    /// How many of `bytes`, which start with a record, are whole records. It also checks the
    /// quotes, as the parser does not.
    pub(super) fn whole_records(&self, bytes: &[u8], ended: bool) -> Result<usize, Misplaced> {
        // Whether a last CR ends its line is known only with the next byte.
        let bytes = if ended {
            bytes
        } else {
            bytes.strip_suffix(b"\r").unwrap_or(bytes)
        };
        let quick = (!ended)
            .then(|| super::cells::whole_records(bytes, self))
            .flatten();
        quick.map_or_else(|| self.checked_records(bytes, ended), Ok)
    }

    pub(super) fn checked_records(&self, bytes: &[u8], ended: bool) -> Result<usize, Misplaced> {
        let mut from = 0;
        let mut whole = 0;
        loop {
            let quoted = self.next_quoted(bytes, from);
            let plain_end = quoted.as_ref().map_or(bytes.len(), |cell| cell.start);
            whole =
                memrchr2(b'\n', b'\r', &bytes[from..plain_end]).map_or(whole, |end| from + end + 1);
            match quoted {
                None if ended => return Ok(bytes.len()),
                Some(cell) if cell.end > bytes.len() && ended => {
                    return Err((
                        cell.start,
                        "a quote is never closed; if quotes are plain text here, set the option `quote: \"\"`".into(),
                    ));
                }
                Some(cell) if cell.end <= bytes.len() => {
                    if bytes[cell.end..]
                        .iter()
                        .find(|byte| **byte != b' ' || self.delimiter == b' ')
                        .is_some_and(|byte| !self.ends_cell(*byte))
                    {
                        let advice = "write a quote within a cell twice, or set the option `escape` or `quote`";
                        return Err((
                            cell.start,
                            format!("a quoted cell goes on after its closing quote; {advice}"),
                        ));
                    }
                    from = cell.end;
                }
                _ => return Ok(whole),
            }
        }
    }

    /// `bytes` without the spaces around cells, if they are layout.
    pub(super) fn unpadded<'a>(&self, bytes: &'a [u8]) -> Cow<'a, [u8]> {
        if !self.padded {
            return Cow::Borrowed(bytes);
        }
        let mut clean = Vec::with_capacity(bytes.len());
        let mut from = 0;
        while from < bytes.len() {
            let quoted = self
                .next_quoted(bytes, from)
                .map_or(bytes.len()..bytes.len(), |cell| {
                    cell.start..cell.end.min(bytes.len())
                });
            for part in bytes[from..quoted.start].split_inclusive(|byte| self.ends_cell(*byte)) {
                let (cell, end) = part.split_at(
                    part.len() - usize::from(part.last().is_some_and(|byte| self.ends_cell(*byte))),
                );
                clean.extend([cell.trim_ascii(), end].concat());
            }
            from = quoted.end;
            clean.extend_from_slice(&bytes[quoted]);
        }
        Cow::Owned(clean)
    }
}
