//! Snappy blocks, put together from parts.
//!
//! A block is its plain length, and then literals and copies. Copies count backwards from where
//! they are, so more literals before them all leave them right.

use bytes::Bytes;
use snap::raw::{Encoder, decompress_len, max_compress_len};

/// Snappy's own encoders write no longer one.
const LITERAL_BYTES: usize = 64 << 10;
/// The tag of a literal whose length, less one, is in the next two bytes.
const LITERAL_TAG: u8 = 61 << 2;
/// So much is compressed to see whether all is worth it.
const TRIAL_BYTES: usize = 32 << 10;
/// Compression has to save this part of the bytes. On hashes and random ids it saves less, and
/// takes longer than making them.
const LEAST_SAVED_PART: usize = 16;

/// As Snappy and Parquet spell a number: seven bits a byte, the lowest first.
pub(super) fn varint(mut number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
    bytes
}

/// The block of `prefix`, followed by what is in `block`.
pub(super) fn prepended(prefix: &[u8], block: &[u8]) -> Option<Bytes> {
    let plain_size = decompress_len(block).ok()?;
    let length_bytes = block.iter().position(|byte| *byte < 0x80)? + 1;
    let mut joined = started(prefix, plain_size, block.len());
    joined.extend_from_slice(&block[length_bytes..]);
    Some(joined.into())
}

/// The block of `prefix` and then `plain`. `scratch` can serve the next call too.
pub(super) fn compressed(prefix: &[u8], plain: &[u8], scratch: &mut Vec<u8>) -> Option<Bytes> {
    if plain.len() >= 4 * TRIAL_BYTES {
        let trial = &plain[plain.len() / 2..][..TRIAL_BYTES];
        if compress(trial, scratch)?.len() > TRIAL_BYTES - TRIAL_BYTES / LEAST_SAVED_PART {
            let mut block = started(prefix, plain.len(), plain.len());
            add_literals(&mut block, plain);
            return Some(block.into());
        }
    }
    prepended(prefix, compress(plain, scratch)?)
}

fn compress<'a>(plain: &[u8], scratch: &'a mut Vec<u8>) -> Option<&'a [u8]> {
    scratch.resize(scratch.len().max(max_compress_len(plain.len())), 0);
    let length = Encoder::new().compress(plain, scratch).ok()?;
    Some(&scratch[..length])
}

/// A block up to the end of its `prefix`. `plain_size` bytes are to follow, in about `stored_size`.
fn started(prefix: &[u8], plain_size: usize, stored_size: usize) -> Vec<u8> {
    let mut block = varint((prefix.len() + plain_size) as u64);
    let size = prefix.len() + stored_size;
    block.reserve(size + 3 * (2 + size / LITERAL_BYTES));
    add_literals(&mut block, prefix);
    block
}

fn add_literals(block: &mut Vec<u8>, bytes: &[u8]) {
    for literal in bytes.chunks(LITERAL_BYTES) {
        block.push(LITERAL_TAG);
        block.extend(((literal.len() - 1) as u16).to_le_bytes());
        block.extend_from_slice(literal);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_with_a_prefix_unpacks_to_both() {
        let mut scratch = Vec::new();
        let repetitive = |index: usize| (index % 251 / 7) as u8;
        let random = |index: usize| crc32fast::hash(&index.pow(2).to_le_bytes()) as u8;
        // The lengths cross those at which the block's own length takes another byte.
        for length in [200_000, 0, 1, 120, 127, 128, 16_380] {
            for prefix_length in [0, 1, 7, LITERAL_BYTES, LITERAL_BYTES + 1] {
                for byte_at in [repetitive, random] {
                    let plain = Vec::from_iter((0..length).map(byte_at));
                    let prefix = Vec::from_iter((0..prefix_length).map(random));
                    let block = compressed(&prefix, &plain, &mut scratch).unwrap();
                    let unpacked = snap::raw::Decoder::new().decompress_vec(&block).unwrap();
                    assert_eq!(unpacked, [prefix, plain].concat());
                }
            }
        }
    }
}
