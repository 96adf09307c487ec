//! The clock and the randomness that a guest gets without the grants, and whether it has used them.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{SeedableRng, TryRng};

use wasmtime_wasi::{HostMonotonicClock, HostWallClock};

use crate::Power;

/// The bytes of a seed for Python's `random`. Its runtime and its SDK each take one in `open`,
/// whether or not that is used.
const PYTHON_SEED_BYTES: u64 = 624 * 4;

/// The wall clock shows 1970. The monotonic one moves a millisecond each time it is read, so that
/// waiting for it ends.
#[derive(Default)]
pub(crate) struct StillClock(AtomicU64);

impl HostWallClock for StillClock {
    fn resolution(&self) -> Duration {
        Duration::from_millis(1)
    }

    fn now(&self) -> Duration {
        Duration::ZERO
    }
}

impl HostMonotonicClock for StillClock {
    fn resolution(&self) -> u64 {
        1_000_000
    }

    fn now(&self) -> u64 {
        self.0.fetch_add(1_000_000, Ordering::Relaxed)
    }
}

/// What one instance has asked of the stand-ins since it was last looked at.
#[derive(Default)]
pub(crate) struct StandInUse {
    pub(crate) has_read_clock: AtomicBool,
    /// Wasmtime draws a number for each byte that a guest asks for.
    draws: AtomicU64,
}

impl StandInUse {
    /// The powers that the guest has missed in the call named `call`.
    pub(crate) fn take(&self, call: &str) -> impl Iterator<Item = Power> + use<> {
        let has_read_clock = self.has_read_clock.swap(false, Ordering::Relaxed);
        let draws = self.draws.swap(0, Ordering::Relaxed);
        let is_only_a_seed = call == "open" && draws.is_multiple_of(PYTHON_SEED_BYTES);
        let clock = has_read_clock.then_some(Power::Clock);
        let random = (draws > 0 && !is_only_a_seed).then_some(Power::Random);
        clock.into_iter().chain(random)
    }
}

/// The same numbers in every run.
pub(crate) struct SeededRandom {
    generator: StdRng,
    usage: Arc<StandInUse>,
}

impl SeededRandom {
    pub(crate) fn new(seed: u64, usage: &Arc<StandInUse>) -> Self {
        Self {
            generator: StdRng::seed_from_u64(seed),
            usage: Arc::clone(usage),
        }
    }

    fn draw(&mut self) -> &mut StdRng {
        self.usage.draws.fetch_add(1, Ordering::Relaxed);
        &mut self.generator
    }
}

impl TryRng for SeededRandom {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.draw().try_next_u32()
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.draw().try_next_u64()
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.draw().try_fill_bytes(bytes)
    }
}
