//! An act is a list: its name, then its arguments.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::Value;

use crate::airlock::pipeline::types::Failure;
use crate::airlock::pipeline::{buffers, http, input, output, report, rows};
use crate::{system, wasm32};

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_default()
}

/// A string, or a string and how often to repeat it.
pub fn text(value: &Value) -> String {
    value.as_str().map_or_else(
        || {
            value[0]
                .as_str()
                .unwrap_or_default()
                .repeat(number(&value[1]) as usize)
        },
        Into::into,
    )
}

/// Hex, or a count of zeros.
fn bytes(value: &Value) -> Vec<u8> {
    let Some(hex) = value.as_str() else {
        return vec![0; number(value) as usize];
    };
    (0..hex.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
        .collect()
}

fn each<T>(value: &Value, read: impl Fn(&Value) -> T) -> Vec<T> {
    value.as_array().into_iter().flatten().map(read).collect()
}

fn parents(value: &Value) -> Vec<u32> {
    value.as_u64().map_or_else(
        || each(value, |parent| number(parent) as u32),
        |count| vec![0; count as usize],
    )
}

pub fn say(text: impl std::fmt::Display) {
    report::log(report::Level::Warn, &text.to_string());
}

fn recurse(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX {
        0
    } else {
        black_box(recurse(depth + 1)) + 1
    }
}

fn fetch(act: &Value) -> Result<(), Failure> {
    let headers = each(&act[3], |pair| (text(&pair[0]), text(&pair[1])));
    let request = http::Request {
        method: text(&act[1]),
        url: text(&act[2]),
        headers,
        body: bytes(&act[4]),
    };
    let response = http::fetch(&request).map_err(|message| Failure {
        message,
        retryable: true,
    })?;
    say(format!(
        "{} {}",
        response.status,
        String::from_utf8_lossy(&response.body)
    ));
    Ok(())
}

/// Every byte of linear memory, but for the first, whose address is null.
fn memory() -> &'static [u8] {
    // SAFETY: all of linear memory is mapped, and it is only read.
    unsafe {
        std::slice::from_raw_parts(
            black_box(1usize) as *const u8,
            wasm32::memory_size(0) * 65_536 - 1,
        )
    }
}

pub fn perform(script: &Value, request: &Value, message: &[u8]) -> Result<Option<String>, Failure> {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    let mut answer = None;
    for act in script.as_array().into_iter().flatten() {
        match act[0].as_str().unwrap() {
            "answer" => answer = Some(text(&act[1])),
            "repeat" => (0..number(&act[1]))
                .try_for_each(|_| perform(&act[2], request, message).map(drop))?,
            "after" if CALLS.fetch_add(1, Ordering::Relaxed) < number(&act[1]) => {}
            "after" => perform(&act[2], request, message).map(drop)?,
            "spin" => (0..u64::MAX).for_each(|count| _ = black_box(count)),
            "recurse" => _ = recurse(0),
            "trap" => wasm32::unreachable(),
            "grow" => _ = wasm32::memory_grow(0, number(&act[1]) as usize),
            "leak" => _ = black_box(vec![1u8; number(&act[1]) as usize].leak()),
            // SAFETY: none; the load is meant to trap.
            "wild" => _ = black_box(unsafe { (0xffff_fff0_usize as *const u64).read_volatile() }),
            "abort" => report::abort(&text(&act[1])),
            "fail" => {
                return Err(Failure {
                    message: text(&act[1]),
                    retryable: act[2] == true,
                });
            }
            "log" => say(text(&act[1])),
            "log_request" => say(request),
            "log_message" => say(String::from_utf8_lossy(message)),
            "echo" => rows::emit(message, &parents(&act[1])),
            "emit" => rows::emit(&bytes(&act[1]), &parents(&act[2])),
            "reject" => rows::reject(number(&act[1]) as u32, &text(&act[2])),
            "locate" => _ = buffers::locate(),
            "buffers" => {
                let node = |pair: &Value| buffers::Node {
                    length: number(&pair[0]) as u32,
                    null_count: number(&pair[1]) as u32,
                };
                buffers::emit_buffers(
                    number(&act[1]) as u32,
                    &each(&act[2], node),
                    &each(&act[3], bytes),
                    &parents(&act[4]),
                );
            }
            "read_at" => _ = input::read_at(number(&act[1]), number(&act[2]) as u32),
            "append" => output::append(&bytes(&act[1])),
            "dump" => output::append(memory()),
            "fetch" => fetch(act)?,
            other => system::perform(other, act),
        }
    }
    Ok(answer)
}
