//! Acts on WASI. What they find out, they log.

use std::mem::forget;

use wasip2::cli::{environment, exit, stdout};
use wasip2::clocks::{monotonic_clock, wall_clock};
use wasip2::filesystem::preopens::get_directories;
use wasip2::filesystem::types::{Descriptor, DescriptorFlags, ErrorCode, OpenFlags, PathFlags};
use wasip2::random::random;
use wasip2::sockets::network::IpAddressFamily;
use wasip2::sockets::{tcp_create_socket, udp_create_socket};

use crate::acts::{number, say, text};

fn on_folder(act: impl FnOnce(&Descriptor) -> Result<String, ErrorCode>) {
    match get_directories().first().map(|(folder, _)| act(folder)) {
        None => say("no folder"),
        Some(Ok(found)) => say(format!("done {found}")),
        Some(Err(code)) => say(format!("refused {}", code.name())),
    }
}

pub fn perform(name: &str, act: &serde_json::Value) {
    let first = text(&act[1]);
    let second = text(&act[2]);
    let follow = PathFlags::SYMLINK_FOLLOW;
    match name {
        "sleep" => monotonic_clock::subscribe_duration(number(&act[1]) * 1_000_000).block(),
        "timer" => forget(monotonic_clock::subscribe_duration(1)),
        "stream" => forget(stdout::get_stdout()),
        "exit" => exit::exit(Ok(())),
        "print" => stdout::get_stdout()
            .blocking_write_and_flush(first.as_bytes())
            .unwrap(),
        "environment" => say(format!(
            "{:?} {:?}",
            environment::get_environment(),
            environment::get_arguments()
        )),
        "clock" => say(format!("clock {}", wall_clock::now().seconds)),
        "random" => say(format!("random {}", random::get_random_u64())),
        "random_bytes" => _ = random::get_random_bytes(number(&act[1])),
        "tcp" => say(format!(
            "socket {}",
            tcp_create_socket::create_tcp_socket(IpAddressFamily::Ipv4).is_ok()
        )),
        "udp" => say(format!(
            "socket {}",
            udp_create_socket::create_udp_socket(IpAddressFamily::Ipv4).is_ok()
        )),
        "read_file" => on_folder(|folder| {
            let file = folder.open_at(follow, &first, OpenFlags::empty(), DescriptorFlags::READ)?;
            Ok(String::from_utf8_lossy(&file.read(100, 0)?.0).into_owned())
        }),
        "hold_file" => on_folder(|folder| {
            folder
                .open_at(follow, &first, OpenFlags::empty(), DescriptorFlags::READ)
                .map(forget)
                .map(|()| String::new())
        }),
        "write_file" => on_folder(|folder| {
            let file = folder.open_at(follow, &first, OpenFlags::CREATE, DescriptorFlags::WRITE)?;
            file.write(b"written", 0).map(|count| count.to_string())
        }),
        "unlink" => on_folder(|folder| folder.unlink_file_at(&first).map(|()| String::new())),
        "symlink" => on_folder(|folder| folder.symlink_at(&first, &second).map(|()| String::new())),
        "link" => on_folder(|folder| {
            folder
                .link_at(PathFlags::empty(), &first, folder, &second)
                .map(|()| String::new())
        }),
        "rename" => on_folder(|folder| {
            folder
                .rename_at(&first, folder, &second)
                .map(|()| String::new())
        }),
        other => crate::airlock::pipeline::report::abort(&format!("the puppet has no act {other}")),
    }
}
