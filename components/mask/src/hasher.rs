//! HMAC-SHA256 of four values at a time. WebAssembly lacks the processor's SHA instructions, but
//! has vectors of four words.

use std::array::from_fn;

use airlock_guest::arrow_array::builder::OffsetBufferBuilder;
use airlock_guest::prelude::*;
use wide::u32x4;

const LANES: usize = 4;
const BLOCK: usize = 64;
/// The digits of one hash.
const DIGITS: usize = 64;

/// Each word of four digests.
type State = [u32x4; 8];

/// The first 32 bits of the fractions of the `power`th roots of the first `N` primes, as FIPS 180-4
/// defines its constants.
const fn roots<const N: usize>(power: u32) -> [u32; N] {
    let mut roots = [0; N];
    let mut found = 0;
    let mut number = 2u128;
    while found < N {
        let mut divisor = 2;
        while !number.is_multiple_of(divisor) {
            divisor += 1;
        }
        if divisor == number {
            let mut root = 0u128;
            let mut bit = 1 << 36;
            while bit > 0 {
                root |= if (root | bit).pow(power) <= number << (32 * power) {
                    bit
                } else {
                    0
                };
                bit >>= 1;
            }
            roots[found] = root as u32;
            found += 1;
        }
        number += 1;
    }
    roots
}

const FIRST_STATE: [u32; 8] = roots(2);
const ROUND_CONSTANTS: [u32; 64] = roots(3);

#[inline(always)]
fn rotated(word: u32x4, bits: u32) -> u32x4 {
    (word >> bits) | (word << (32 - bits))
}

fn compress(state: &State, block: &[u32x4; 16]) -> State {
    let mut words = [u32x4::ZERO; 64];
    words[..16].copy_from_slice(block);
    let mut working = *state;
    // Written out, the rounds rename the eight words instead of moving them, and the loop has no
    // time limit to check.
    macro_rules! rounds {
        ($($eights:literal)*) => {$(rounds!(@ $eights 0 1 2 3 4 5 6 7);)*};
        (@ $eights:literal $($ones:literal)*) => {$(round(&mut working, &mut words, $eights + $ones);)*};
    }
    rounds!(0 8 16 24 32 40 48 56);
    from_fn(|index| state[index] + working[index])
}

#[inline(always)]
fn round(working: &mut State, words: &mut [u32x4; 64], number: usize) {
    if let Some(oldest) = number.checked_sub(16) {
        let early = words[oldest + 1];
        let late = words[oldest + 14];
        words[number] = words[oldest]
            + (rotated(early, 7) ^ rotated(early, 18) ^ (early >> 3u32))
            + words[oldest + 9]
            + (rotated(late, 17) ^ rotated(late, 19) ^ (late >> 10u32));
    }
    let [a, b, c, d, e, f, g, h] = *working;
    let first = (h + u32x4::splat(ROUND_CONSTANTS[number]) + words[number])
        + (g ^ (e & (f ^ g)))
        + (rotated(e, 6) ^ rotated(e, 11) ^ rotated(e, 25));
    let second = (rotated(a, 2) ^ rotated(a, 13) ^ rotated(a, 22)) + (b ^ ((a ^ b) & (b ^ c)));
    *working = [first + second, a, b, c, d + first, e, f, g];
}

/// With its padding.
fn blocks_of(message: &[u8]) -> usize {
    (message.len() + 8) / BLOCK + 1
}

#[inline(always)]
fn words_of(blocks: &[[u8; BLOCK]; LANES]) -> [u32x4; 16] {
    from_fn(|index| {
        let word = u32x4::from(from_fn::<_, LANES, _>(|lane| {
            u32::from_le_bytes(blocks[lane].as_chunks().0[index])
        }));
        // Swapping the bytes of all lanes at once.
        let odd = u32x4::splat(0x00ff_00ff);
        rotated(((word & odd) << 8u32) | ((word >> 8u32) & odd), 16)
    })
}

/// The digests of `messages`, each following the `before` bytes that gave `state`.
fn finish(mut state: State, before: usize, messages: [&[u8]; LANES]) -> State {
    let counts = messages.map(blocks_of);
    for number in 0..counts.into_iter().fold(0, usize::max) {
        let mut blocks = [[0; BLOCK]; LANES];
        for (block, message) in blocks.iter_mut().zip(messages) {
            if let Some(rest) = message.get(number * BLOCK..) {
                let length = rest.len().min(BLOCK);
                block[..length].copy_from_slice(&rest[..length]);
                block
                    .get_mut(length)
                    .into_iter()
                    .for_each(|end| *end = 0x80);
            }
            if number + 1 == blocks_of(message) {
                block[BLOCK - 8..]
                    .copy_from_slice(&((before + message.len()) as u64 * 8).to_be_bytes());
            }
        }
        let next = compress(&state, &words_of(&blocks));
        let unfinished = u32x4::from(counts.map(|count| if number < count { u32::MAX } else { 0 }));
        state = from_fn(|index| state[index] ^ (unfinished & (state[index] ^ next[index])));
    }
    state
}

/// The four lower-case hexadecimal digits of each of `halves`, which have 16 bits, the first
/// lowest.
#[inline(always)]
fn digits_of(halves: u32x4) -> u32x4 {
    let bytes = ((halves >> 8u32) | (halves << 16u32)) & u32x4::splat(0x00ff_00ff);
    let values = ((bytes >> 4u32) | (bytes << 8u32)) & u32x4::splat(0x0f0f_0f0f);
    // The fifth bit of each byte, if its value is ten or more. Letters start 39 after the digits
    // end.
    let is_letter = (values + u32x4::splat(0x0606_0606)) & u32x4::splat(0x1010_1010);
    let gaps = ((is_letter << 2u32) - (is_letter >> 4u32)) & u32x4::splat(0x2727_2727);
    values + gaps + u32x4::splat(0x3030_3030)
}

/// The states after the key's two blocks.
pub(crate) struct Hasher {
    inner: State,
    outer: State,
}

impl Hasher {
    pub(crate) fn new(key: &[u8]) -> Self {
        let first = FIRST_STATE.map(u32x4::splat);
        let mut block = [0; BLOCK];
        if key.len() > BLOCK {
            let digest =
                finish(first, 0, [key; LANES]).map(|word| word.to_array()[0].to_be_bytes());
            block[..32].copy_from_slice(digest.as_flattened());
        } else {
            block[..key.len()].copy_from_slice(key);
        }
        let [inner, outer] = [0x36, 0x5c]
            .map(|pad| compress(&first, &words_of(&[block.map(|byte| byte ^ pad); LANES])));
        Self { inner, outer }
    }

    pub(crate) fn apply(&self, values: &StringArray) -> StringArray {
        let mut offsets = OffsetBufferBuilder::new(values.len());
        let mut work = Vec::with_capacity(values.len());
        for value in values {
            offsets.push_length(value.map_or(0, |_| DIGITS));
            work.extend(value.map(|text| (text.as_bytes(), work.len())));
        }
        // Lanes wait for the longest of their values.
        work.sort_unstable_by_key(|(message, _)| blocks_of(message));
        let mut hashes = vec![[[0; 4]; DIGITS / 4]; work.len()];
        let mut last = [u32x4::ZERO; 16];
        last[8] = u32x4::splat(1 << 31);
        last[15] = u32x4::splat((BLOCK as u32 + 32) * 8);
        for group in work.chunks(LANES) {
            let messages = from_fn(|lane| group.get(lane).map_or(&[][..], |(message, _)| message));
            last[..8].copy_from_slice(&finish(self.inner, BLOCK, messages));
            let digests = compress(&self.outer, &last);
            let digits =
                digests.map(|word| [word >> 16u32, (word << 16u32) >> 16u32].map(digits_of));
            for (lane, (_, place)) in group.iter().enumerate() {
                for (four, all_lanes) in hashes[*place].iter_mut().zip(digits.as_flattened()) {
                    *four = all_lanes.as_array()[lane].to_le_bytes();
                }
            }
        }
        let offsets = offsets.finish();
        let digits = hashes.into_flattened().into_flattened();
        // SAFETY: the bytes are ASCII, and the offsets give each value that is not null its 64.
        unsafe { StringArray::new_unchecked(offsets, digits.into(), values.nulls().cloned()) }
    }
}

#[cfg(test)]
mod tests {
    use hmac::{Hmac, Mac};

    use super::*;

    #[test]
    fn every_length_of_key_and_value_hashes_as_the_reference_does() {
        let text: String = ('a'..='z').cycle().take(400).collect();
        let values: StringArray = (0..200)
            .map(|row| (row % 7 > 0).then(|| &text[row..row + row * 37 % 200]))
            .collect();
        for key in [1, 63, 64, 65, 119, 120, 200].map(|length| &text.as_bytes()[..length]) {
            let reference = |value: &str| {
                let keyed = Hmac::<sha2::Sha256>::new_from_slice(key).unwrap();
                format!("{:x}", keyed.chain_update(value).finalize().into_bytes())
            };
            for part in [values.clone(), values.slice(3, 6), values.slice(0, 1)] {
                let wanted: StringArray = part.iter().map(|value| value.map(reference)).collect();
                assert_eq!(Hasher::new(key).apply(&part), wanted);
            }
        }
    }
}
