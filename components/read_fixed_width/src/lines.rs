//! Lines that end in LF, CR LF or CR.

use std::io::BufRead;

use airlock_guest::{Error, Result};

const LONGEST_LINE: usize = 16 << 20;

pub(crate) struct Lines<R> {
    input: R,
    number: usize,
    ended: bool,
}

impl<R: BufRead> Lines<R> {
    pub(crate) fn new(input: R) -> Self {
        Self {
            input,
            number: 0,
            ended: false,
        }
    }

    pub(crate) fn input(&self) -> &R {
        &self.input
    }

    pub(crate) fn ended(&self) -> bool {
        self.ended
    }

    /// The next line and its number, from 1.
    pub(crate) fn next(&mut self) -> Result<Option<(usize, String)>> {
        let mut line = Vec::new();
        self.number += 1;
        while !self.ended {
            let available = self.input.fill_buf()?;
            let end = available
                .iter()
                .position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(available.len());
            let terminator = end.map(|end| available[end]);
            self.ended = available.is_empty();
            line.extend_from_slice(&available[..length]);
            self.input.consume(length + usize::from(end.is_some()));
            if line.len() > LONGEST_LINE {
                return Err(Error::new(format!(
                    "line {} is longer than 16MiB",
                    self.number
                )));
            }
            if terminator == Some(b'\r') && self.input.fill_buf()?.starts_with(b"\n") {
                self.input.consume(1);
            }
            if terminator.is_some() {
                break;
            }
        }
        // Ctrl-Z is how DOS ended a file.
        line.pop_if(|byte| self.ended && *byte == 0x1a);
        Ok((!self.ended || !line.is_empty()).then_some((self.number, String::from_utf8(line)?)))
    }
}
