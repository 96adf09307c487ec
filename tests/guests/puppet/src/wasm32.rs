//! WebAssembly's own instructions. Clippy checks this crate for the host, which lacks them.

#[cfg(target_arch = "wasm32")]
pub use core::arch::wasm32::{memory_grow, memory_size, unreachable};

#[cfg(not(target_arch = "wasm32"))]
pub use self::for_clippy::{memory_grow, memory_size, unreachable};

#[cfg(not(target_arch = "wasm32"))]
mod for_clippy {
    pub fn unreachable() -> ! {
        panic!("the puppet runs only as WebAssembly")
    }

    pub fn memory_size(_memory: u32) -> usize {
        unreachable()
    }

    pub fn memory_grow(_memory: u32, _pages: usize) -> usize {
        unreachable()
    }
}
