//! Generated from the WIT. The imports are generated once and each export on its own, so that the
//! worlds share them.
#![allow(
    missing_docs,
    unreachable_pub,
    clippy::all,
    clippy::undocumented_unsafe_blocks
)]

wit_bindgen::generate!({
    path: "wit",
    inline: "package airlock:guest;
        world imports {
            import airlock:pipeline/report@1.0.0;
            import airlock:pipeline/rows@1.0.0;
            import airlock:pipeline/input@1.0.0;
            import airlock:pipeline/output@1.0.0;
            import airlock:pipeline/http@1.0.0;
            import airlock:component/files@1.0.0;
            import airlock:component/progress@1.0.0;
        }",
    world: "airlock:guest/imports",
    generate_all,
    generate_unused_types: true,
});

pub use airlock::component::{files, progress};
pub use airlock::pipeline as api;

pub mod lifecycle {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package airlock:guest; world lifecycle { export airlock:pipeline/lifecycle@1.0.0; }",
        world: "airlock:guest/lifecycle",
        with: { "airlock:pipeline/types@1.0.0": crate::bindings::api::types },
        generate_all,
        pub_export_macro: true,
        export_macro_name: "export_lifecycle",
    });
    pub use exports::airlock::pipeline::lifecycle::Guest;
}

pub mod reader {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package airlock:guest; world reader { export airlock:pipeline/reader@1.0.0; }",
        world: "airlock:guest/reader",
        with: { "airlock:pipeline/types@1.0.0": crate::bindings::api::types },
        generate_all,
        pub_export_macro: true,
        export_macro_name: "export_reader",
    });
    pub use exports::airlock::pipeline::reader::Guest;
}

pub mod processor {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package airlock:guest; world processor { export airlock:pipeline/processor@1.0.0; }",
        world: "airlock:guest/processor",
        with: { "airlock:pipeline/types@1.0.0": crate::bindings::api::types },
        generate_all,
        pub_export_macro: true,
        export_macro_name: "export_processor",
    });
    pub use exports::airlock::pipeline::processor::Guest;
}

pub mod listener {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package airlock:guest; world listener { export airlock:pipeline/listener@1.0.0; }",
        world: "airlock:guest/listener",
        with: { "airlock:pipeline/types@1.0.0": crate::bindings::api::types },
        generate_all,
        pub_export_macro: true,
        export_macro_name: "export_listener",
    });
    pub use exports::airlock::pipeline::listener::Guest;
}
