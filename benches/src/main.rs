//! The native side of the benchmarks. `benches/run` calls it.

mod boundary;
#[path = "../../components/mask/src/hasher.rs"]
mod hasher;
#[path = "../../components/mask/src/masker.rs"]
mod masker;
mod native;
mod plain_sql;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> anyhow::Result<()> {
    use tokio::runtime::Builder;
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["mask", key, rule, from, to] => Builder::new_multi_thread()
            .enable_all()
            .build()?
            .block_on(native::mask(key, rule, from, to)),
        ["sql", query, to, ref files @ ..] => Builder::new_multi_thread()
            .enable_all()
            .build()?
            .block_on(plain_sql::run(query, to, files)),
        ["boundary", guest] => Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(boundary::measure(guest)),
        _ => anyhow::bail!(
            "usage: airlock-bench mask KEY RULE FROM TO | sql QUERY TO FILE… | boundary PUPPET.wasm"
        ),
    }
}
