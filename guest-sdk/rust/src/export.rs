//! The macros that make a type the crate's component. Outside WebAssembly they only check the type.

#[doc(hidden)]
#[macro_export]
macro_rules! export_as {
    ($component:ty, $kind:ident, $running:ident, $interface:ident, $export:ident) => {
        #[cfg(target_family = "wasm")]
        const _: () = {
            struct Package;
            impl $crate::glue::Package for Package {
                const ABOUT: [&'static str; 3] =
                    [env!("CARGO_PKG_NAME"), env!("CARGO_PKG_VERSION"), env!("CARGO_PKG_DESCRIPTION")];
            }
            type Exported = $crate::glue::Exports<$crate::glue::$running<$component>, Package>;
    $crate::bindings::lifecycle::export_lifecycle!(Exported with_types_in $crate::bindings::lifecycle);
    $crate::bindings::$interface::$export!(Exported with_types_in $crate::bindings::$interface);
        };
        #[cfg(not(target_family = "wasm"))]
        const _: fn($crate::Manifest) -> $crate::Manifest = <$component as $crate::$kind>::describe;
    };
}

/// Exports a [`crate::Transformation`].
#[macro_export]
macro_rules! export_transformation {
    ($component:ty) => {
        $crate::export_as!(
            $component,
            Transformation,
            Transforming,
            processor,
            export_processor
        );
    };
}

/// Exports a [`crate::Source`].
#[macro_export]
macro_rules! export_source {
    ($component:ty) => {
        $crate::export_as!($component, Source, Reading, reader, export_reader);
    };
}

/// Exports a [`crate::Sink`].
#[macro_export]
macro_rules! export_sink {
    ($component:ty) => {
        $crate::export_as!($component, Sink, Writing, processor, export_processor);
    };
}

/// Exports a [`crate::Hook`].
#[macro_export]
macro_rules! export_hook {
    ($component:ty) => {
        $crate::export_as!($component, Hook, Listening, listener, export_listener);
    };
}
