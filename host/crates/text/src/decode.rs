use std::io::{self, BufRead, Read};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const BLOCK: usize = 256 * 1024;

/// The encoding that people call `name`: any WHATWG label, and spellings such as `cp874`, `utf_16`
/// or `latin-1`.
pub fn encoding_named(name: &str) -> Option<&'static Encoding> {
    let name = name.trim().to_ascii_lowercase();
    let name = name.trim_end_matches("-sig");
    let code_page = match name.trim_start_matches("cp") {
        "932" => "shift_jis".to_owned(),
        "936" => "gbk".to_owned(),
        "950" => "big5".to_owned(),
        number => format!("windows-{number}"),
    };
    let spellings = [
        name.to_owned(),
        name.replace('_', "-"),
        name.replace(['-', '_'], ""),
        code_page,
    ];
    spellings
        .iter()
        .find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
}

/// Reads bytes as UTF-8 text, without a byte-order mark.
///
/// A mark decides the encoding, then the one stated. Failing both, the text is UTF-16 if every
/// other byte is zero, and otherwise UTF-8; but when its first characters outside ASCII are not
/// UTF-8 and stand alone among ASCII letters, as Western accents do, it is Windows-1252. Anything
/// else is an error that gives the line: no byte is replaced.
pub struct Decoder<R> {
    input: R,
    stated: Option<&'static Encoding>,
    decoder: Option<encoding_rs::Decoder>,
    /// Whether all so far was ASCII, so that the encoding is still open.
    undecided: bool,
    guessed: bool,
    raw: Vec<u8>,
    text: Vec<u8>,
    position: usize,
    lines: usize,
    ended: bool,
}

impl<R: Read> Decoder<R> {
    /// Decodes `input`, in the `stated` encoding if the user named one.
    pub fn new(input: R, stated: Option<&'static Encoding>) -> Self {
        Self {
            input,
            stated,
            decoder: None,
            undecided: false,
            guessed: false,
            raw: Vec::new(),
            text: Vec::new(),
            position: 0,
            lines: 0,
            ended: false,
        }
    }

    /// Whether the text was taken for Windows-1252, which the user should be told.
    pub fn guessed(&self) -> bool {
        self.guessed
    }

    fn refill(&mut self) -> io::Result<()> {
        self.raw.clear();
        self.raw.reserve(BLOCK);
        self.ended = self
            .input
            .by_ref()
            .take(BLOCK as u64)
            .read_to_end(&mut self.raw)?
            < BLOCK;
        let mut decoder = match self.decoder.take() {
            Some(decoder) => decoder,
            None => self.first_decoder()?,
        };
        if self.undecided && !self.raw.is_ascii() {
            self.undecided = false;
            if is_western(&self.raw, self.ended) {
                self.guessed = true;
                decoder = WINDOWS_1252.new_decoder_without_bom_handling();
            }
        } else if self.guessed && !self.raw.is_ascii() && !is_western(&self.raw, true) {
            return Err(self.undecodable("all in one encoding"));
        }
        self.position = 0;
        if decoder.encoding() == UTF_8 && self.undecided {
            std::mem::swap(&mut self.raw, &mut self.text);
        } else {
            self.text.resize(self.raw.len() * 3 + 16, 0);
            let (result, _, written) =
                decoder.decode_to_utf8_without_replacement(&self.raw, &mut self.text, self.ended);
            self.text.truncate(written);
            if result != DecoderResult::InputEmpty {
                self.lines += line_ends(&self.text);
                self.text.clear();
                return Err(self.undecodable(decoder.encoding().name()));
            }
        }
        self.lines += line_ends(&self.text);
        self.decoder = Some(decoder);
        Ok(())
    }

    fn first_decoder(&mut self) -> io::Result<encoding_rs::Decoder> {
        if self.raw.starts_with(b"\xff\xfe\0\0") || self.raw.starts_with(b"\0\0\xfe\xff") {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "the file is UTF-32; save it as UTF-8",
            ));
        }
        let marked = Encoding::for_bom(&self.raw).map(|(encoding, _)| encoding);
        let known = marked.or(self.stated).or_else(|| unmarked_utf16(&self.raw));
        self.undecided = known.is_none();
        Ok(known.unwrap_or(UTF_8).new_decoder_with_bom_removal())
    }

    fn undecodable(&self, encoding: &str) -> io::Error {
        let message = format!(
            "line {}: the text is not {encoding}; save the file as UTF-8, or name its `encoding` (windows-1250, \
             windows-874, shift_jis, …)",
            self.lines + 1
        );
        io::Error::new(io::ErrorKind::InvalidData, message)
    }
}

fn line_ends(text: &[u8]) -> usize {
    // Summing bytes in short runs lets the compiler count a vector at a time.
    text.chunks(255)
        .map(|run| usize::from(run.iter().fold(0u8, |n, &b| n + u8::from(b == b'\n'))))
        .sum()
}

fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let start = &start[..start.len().min(512)];
    // In UTF-16, each ASCII character has a zero byte: the second in one order, the first in the
    // other.
    let mut zeros = [0; 2];
    for (index, byte) in start.iter().enumerate() {
        zeros[index % 2] += usize::from(*byte == 0);
    }
    let [even, odd] = zeros;
    if odd * 6 > start.len() && odd > even * 8 {
        Some(UTF_16LE)
    } else {
        (even * 6 > start.len() && even > odd * 8).then_some(UTF_16BE)
    }
}

/// Other scripts fill whole words with high bytes; UTF-8 with a stray byte still has mostly valid
/// sequences.
fn is_western(bytes: &[u8], whole: bool) -> bool {
    if std::str::from_utf8(bytes)
        .map_or_else(|error| !whole && error.error_len().is_none(), |_| true)
    {
        return false;
    }
    let high = bytes.iter().filter(|b| !b.is_ascii()).count();
    let as_utf8: usize = bytes
        .utf8_chunks()
        .map(|run| run.valid().bytes().filter(|b| !b.is_ascii()).count())
        .sum();
    let in_words: usize = bytes
        .split(u8::is_ascii)
        .map(<[u8]>::len)
        .filter(|&run| run >= 3)
        .sum();
    let unassigned = bytes
        .iter()
        .any(|b| matches!(b, 0x81 | 0x8d | 0x8f | 0x90 | 0x9d));
    // In Windows-1252 these are ¹ ³ ¥ ¾ and the like; inside a word they are Central European
    // letters.
    let symbol_in_word = bytes.windows(3).any(|w| {
        matches!(w[1], 0xa3 | 0xa5 | 0xb1 | 0xb3 | 0xb6 | 0xb9 | 0xbc | 0xbe)
            && w[2].is_ascii_lowercase()
            && (w[0].is_ascii_alphabetic() || !w[0].is_ascii())
    });
    !unassigned && !symbol_in_word && as_utf8 * 10 < high && in_words * 5 < high
}

impl<R: Read> BufRead for Decoder<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.position >= self.text.len() && !self.ended {
            self.refill()?;
        }
        Ok(self.text.get(self.position..).unwrap_or_default())
    }

    fn consume(&mut self, amount: usize) {
        self.position += amount;
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8], stated: Option<&str>) -> Result<String, String> {
        let mut text = String::new();
        let mut decoder = Decoder::new(bytes, stated.and_then(encoding_named));
        decoder
            .read_to_string(&mut text)
            .map(|_| text)
            .map_err(|error| error.to_string())
    }

    #[test]
    fn marks_and_western_accents_are_recognized() {
        let utf16: Vec<u8> = "Zürich".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let marked = [b"\xff\xfe", &utf16[..]].concat();
        for bytes in ["\u{feff}Zürich".as_bytes(), &utf16, &marked, b"Z\xfcrich"] {
            assert_eq!(decode(bytes, None).unwrap(), "Zürich");
        }
    }

    #[test]
    fn a_late_accent_and_a_character_across_blocks_are_read() {
        let ascii = "a".repeat(BLOCK - 1);
        assert!(
            decode(&[ascii.as_bytes(), b"aaa\xe9"].concat(), None)
                .unwrap()
                .ends_with('é')
        );
        assert!(
            decode(format!("{ascii}é").as_bytes(), None)
                .unwrap()
                .ends_with("aé")
        );
    }

    #[test]
    fn other_scripts_and_mixtures_ask_for_the_encoding() {
        assert!(
            decode(b"a\n\xa1\xa2\xa4", None)
                .unwrap_err()
                .starts_with("line 2")
        );
        assert!(
            decode(b"\xc3\xa9\n\n\xe9 ", None)
                .unwrap_err()
                .starts_with("line 3")
        );
        assert_eq!(decode(b"\xa1\xa2\xa4", Some("cp874")).unwrap(), "กขค");
    }
}
