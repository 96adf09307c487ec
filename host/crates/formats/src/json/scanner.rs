//! Finds where records start and end, without parsing them.

use std::io::BufRead;

use crate::Error;

/// Bytes of one record.
pub(super) const LONGEST_RECORD: usize = 256 << 20;
const MOST_DEPTH: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum ScanState {
    Top,
    /// In an array of records that was opened on this line; and whether one has been read.
    InArray(u64, bool),
    /// Among the members of a GeoJSON object.
    InObject,
}

pub(super) struct Scanner<R> {
    pub(super) text: R,
    features: bool,
    place: ScanState,
    /// Whether the array is a feature collection's.
    in_collection: bool,
    line: u64,
    after_return: bool,
}

impl<R: BufRead> Scanner<R> {
    pub(super) fn new(text: R, features: bool) -> Self {
        Self {
            text,
            features,
            place: ScanState::Top,
            in_collection: false,
            line: 1,
            after_return: false,
        }
    }

    fn count_line(line: &mut u64, after_return: &mut bool, byte: u8) {
        *line += u64::from(byte == b'\r' || (byte == b'\n' && !*after_return));
        *after_return = byte == b'\r';
    }

    /// The next byte that is not blank. Files that were joined end to end can have byte-order marks
    /// between records.
    fn peek(&mut self) -> Result<Option<u8>, Error> {
        loop {
            let available = self.text.fill_buf()?;
            let length = match available {
                [0xef, 0xbb, 0xbf, ..] => 3,
                [byte @ (b' ' | b'\t' | b'\n' | b'\r' | 0x1a | 0x1e), ..] => {
                    Self::count_line(&mut self.line, &mut self.after_return, *byte);
                    1
                }
                _ => {
                    self.after_return = false;
                    return Ok(available.first().copied());
                }
            };
            self.text.consume(length);
        }
    }

    fn eat(&mut self, mark: u8) -> Result<bool, Error> {
        let found = self.peek()? == Some(mark);
        self.text.consume(usize::from(found));
        Ok(found)
    }

    /// Appends the next record to `out`, and gives the line that it starts on.
    pub(super) fn record(&mut self, out: &mut Vec<u8>) -> Result<Option<u64>, Error> {
        loop {
            match (self.place, self.peek()?) {
                (ScanState::Top, None) => return Ok(None),
                (ScanState::InArray(line, _), None) => {
                    return Err(Error::at(
                        line,
                        "this array is never closed; is the file cut short?",
                    ));
                }
                (ScanState::Top, Some(b',')) => self.text.consume(1),
                (ScanState::Top, Some(b'[')) => self.enter(ScanState::InArray(self.line, false)),
                (ScanState::InArray(..), Some(b']')) => self.enter(if self.in_collection {
                    ScanState::InObject
                } else {
                    ScanState::Top
                }),
                (ScanState::InArray(line, true), Some(b',')) => {
                    self.enter(ScanState::InArray(line, false))
                }
                (ScanState::InArray(_, true), _) => {
                    return Err(Error::at(
                        self.line,
                        "a comma is missing between two records",
                    ));
                }
                (ScanState::InArray(line, false), _) => {
                    self.place = ScanState::InArray(line, true);
                    return self.value(out).map(Some);
                }
                (ScanState::Top, Some(b'{')) if self.features => self.enter(ScanState::InObject),
                (ScanState::Top, _) => return self.value(out).map(Some),
                (ScanState::InObject, _) => {
                    let line = self.line;
                    if self.members(out)? {
                        return Ok(Some(line));
                    }
                }
            }
        }
    }

    fn enter(&mut self, place: ScanState) {
        self.text.consume(1);
        self.place = place;
    }

    /// Goes on to the object's `features` or its end. Tells whether it had none, so that it is
    /// itself the record.
    fn members(&mut self, out: &mut Vec<u8>) -> Result<bool, Error> {
        let mut object = vec![b'{'];
        while !self.eat(b'}')? {
            if self.eat(b',')? {
                object.push(b',');
            }
            let start = object.len();
            self.value(&mut object)?;
            if !self.eat(b':')? || object.len() > LONGEST_RECORD {
                return Err(Error::at(self.line, "this is not a GeoJSON object"));
            } else if &object[start..] == b"\"features\"" && self.eat(b'[')? {
                self.place = ScanState::InArray(self.line, false);
                self.in_collection = true;
                return Ok(false);
            }
            object.push(b':');
            self.value(&mut object)?;
        }
        self.place = ScanState::Top;
        let is_record = !std::mem::take(&mut self.in_collection);
        out.extend(object.into_iter().chain([b'}']).filter(|_| is_record));
        Ok(is_record)
    }

    /// Appends one value, whatever is inside it.
    fn value(&mut self, out: &mut Vec<u8>) -> Result<u64, Error> {
        self.peek()?;
        let first_line = self.line;
        let start = out.len();
        let mut depth = 0;
        let mut in_text = false;
        let mut escaped = false;
        let mut ended = false;
        while !ended {
            let available = self.text.fill_buf()?;
            if available.is_empty() && depth == 0 && !in_text && out.len() > start {
                break;
            } else if available.is_empty() || out.len() - start > LONGEST_RECORD {
                let what = if available.is_empty() {
                    "is never closed; is it cut short?"
                } else {
                    "is longer than 256MiB"
                };
                return Err(Error::at(
                    first_line,
                    format!("the record that starts here {what}"),
                ));
            }
            let mut length = 0;
            for &byte in available {
                match byte {
                    b'\n' | b'\r' if in_text => {
                        return Err(Error::at(self.line, "a string is not closed on its line"));
                    }
                    _ if escaped => escaped = false,
                    b'\\' => escaped = in_text,
                    b'"' => (in_text, ended) = (!in_text, in_text && depth == 0),
                    _ if in_text => {}
                    b'{' | b'[' if depth == MOST_DEPTH => {
                        return Err(Error::at(
                            self.line,
                            format!("values nest more than {MOST_DEPTH} deep"),
                        ));
                    }
                    b'{' | b'[' => depth += 1,
                    b'}' | b']' if depth > 0 => (depth, ended) = (depth - 1, depth == 1),
                    b'}' | b']' | b',' | b'\n' | b'\r'
                        if depth == 0 && out.len() + length > start =>
                    {
                        ended = true;
                        break;
                    }
                    _ => Self::count_line(&mut self.line, &mut self.after_return, byte),
                }
                length += 1;
                if ended {
                    break;
                }
            }
            out.extend_from_slice(&available[..length]);
            self.text.consume(length);
        }
        Ok(first_line)
    }
}
