//! The custom sections that hold a component's files. They come after all of its code.

use bytes::Bytes;
use sha2::{Digest, Sha256};
use wasm_encoder::{CustomSection, Section};
use wasmparser::BinaryReader;

use crate::Error;
use crate::error::invalid;

const SECTION_NAME: &str = "airlock:files";
/// The magic number and the version, of a component and of a core module alike.
const HEADER_BYTES: usize = 8;
const CUSTOM_SECTION: u8 = 0;

/// Adds the files of a ZIP `archive` to a component. They hide earlier files of the same paths.
pub fn append_files(component: &mut Vec<u8>, archive: &[u8]) {
    let section = CustomSection {
        name: SECTION_NAME.into(),
        data: archive.into(),
    };
    section.append_to(component);
}

/// A component's bytes, taken apart.
pub(crate) struct Parts {
    /// Of all the bytes: what is signed.
    pub(crate) digest: String,
    /// Of `code` alone: what compiled code is cached under.
    pub(crate) code_digest: String,
    pub(crate) code: Vec<u8>,
    pub(crate) archives: Vec<Bytes>,
}

impl Parts {
    pub(crate) fn of(mut bytes: Vec<u8>) -> Result<Self, Error> {
        let code_end = code_end(&bytes);
        let tail = Bytes::from(bytes.split_off(code_end));

        let mut hasher = Sha256::new_with_prefix(&bytes);
        let code_digest = format!("sha256:{}", hex::encode(hasher.clone().finalize()));
        hasher.update(&tail);

        let mut archives = Vec::new();
        let mut reader = BinaryReader::new(&tail, 0);
        while !reader.eof() {
            let Ok(Some(archive)) = next_section(&mut reader) else {
                return Err(invalid(format!(
                    "nothing but another such section may follow a section `{SECTION_NAME}`"
                )));
            };
            archives.push(tail.slice_ref(archive));
        }
        Ok(Self {
            digest: format!("sha256:{}", hex::encode(hasher.finalize())),
            code_digest,
            code: bytes,
            archives,
        })
    }
}

/// Where the first section of files starts. Malformed bytes all count as code, which the compiler
/// then refuses in its own words.
fn code_end(bytes: &[u8]) -> usize {
    let mut reader = BinaryReader::new(bytes, 0);
    if reader.read_bytes(HEADER_BYTES).is_err() {
        return bytes.len();
    }
    loop {
        let start = reader.current_position();
        match next_section(&mut reader) {
            Ok(Some(_)) => return start,
            Ok(None) => {}
            Err(_) => return bytes.len(),
        }
    }
}

/// Reads one section, and gives its archive if it has one.
fn next_section<'a>(reader: &mut BinaryReader<'a>) -> wasmparser::Result<Option<&'a [u8]>> {
    let id = reader.read_u8()?;
    let mut content = reader.read_reader()?;
    if id != CUSTOM_SECTION || content.read_string()? != SECTION_NAME {
        return Ok(None);
    }
    content.read_bytes(content.bytes_remaining()).map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::digest_of;

    const EMPTY_COMPONENT: &[u8] = b"\0asm\x0d\0\x01\0";

    #[test]
    fn files_change_the_digest_but_not_that_of_the_code() {
        let mut bytes = EMPTY_COMPONENT.to_vec();
        append_files(&mut bytes, b"first");
        append_files(&mut bytes, b"second");
        let parts = Parts::of(bytes.clone()).unwrap();
        assert_eq!(parts.digest, digest_of(&bytes));
        assert_eq!(parts.code_digest, digest_of(EMPTY_COMPONENT));
        assert_eq!(parts.code, EMPTY_COMPONENT);
        assert_eq!(parts.archives, ["first", "second"]);
    }

    #[test]
    fn no_code_hides_behind_the_files() {
        let mut bytes = EMPTY_COMPONENT.to_vec();
        append_files(&mut bytes, b"files");
        bytes.extend([1, 0]);
        assert!(Parts::of(bytes).is_err());
    }
}
