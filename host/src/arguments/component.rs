use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;

use super::{LogFormat, duration};

const KINDS: [&str; 4] = ["source", "transformation", "sink", "hook"];

#[derive(Subcommand)]
pub(crate) enum Component {
    /// Writes a working component, a test case, sample data and a pipeline
    New {
        /// The folder to create; its name becomes the component's
        folder: PathBuf,
        /// The language
        #[arg(long, default_value = "rust", value_parser = ["rust", "python", "js", "c", "go"])]
        lang: String,
        /// The kind
        #[arg(long, default_value = "transformation", value_parser = KINDS)]
        kind: String,
    },
    /// Compiles a component to FOLDER/NAME.wasm
    Build {
        /// Its folder
        #[arg(default_value = ".")]
        folder: PathBuf,
    },
    /// Makes a component of a WebAssembly module from any toolchain
    Wrap {
        /// A core module with the imports and exports of the WIT, in the canonical ABI
        module: PathBuf,
        /// The kind
        #[arg(long, value_parser = KINDS)]
        kind: String,
        /// The file to write
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
        /// A folder of files to bundle into the component
        #[arg(long, value_name = "FOLDER")]
        files: Option<PathBuf>,
    },
    /// Runs a component's test cases in the sandbox
    Test {
        /// Its folder, which is built if it has changed, or any module
        #[arg(default_value = ".")]
        module: String,
    },
    /// Prints a component's manifest, contracts, files, imports and digest
    Inspect {
        /// A .wasm file, its folder, std:NAME or oci://…
        module: String,
        /// How to print it
        #[arg(long, default_value = "text", ignore_case = true)]
        format: LogFormat,
        /// The same as --format json
        #[arg(long)]
        json: bool,
    },
    /// Lists the changes that would break a pipeline, and new powers; exits with 1 if there are any
    Diff {
        /// The module that pipelines use now
        old: String,
        /// The one that is to replace it
        new: String,
    },
    /// Checks a component on test data in the sandbox, and writes its vetting record
    Vet {
        /// A .wasm file, or its folder
        module: String,
    },
    /// Signs a vetted component, and writes the signature beside it
    Sign {
        /// A .wasm file, or its folder
        module: String,
        /// The private key
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
    /// Checks a component's signature; exits with 2 if it is not valid
    Verify {
        /// A .wasm file, its folder, or oci://…
        module: String,
        /// A trusted public key; may be repeated
        #[arg(long, value_name = "FILE", required = true)]
        key: Vec<PathBuf>,
        /// A revocation list to check too
        #[arg(long, visible_alias = "revocations", value_name = "FILE")]
        list: Option<PathBuf>,
    },
    /// Publishes a component with its record and signature
    Push {
        /// A .wasm file, or its folder
        module: String,
        /// oci://REGISTRY/NAME:TAG
        reference: String,
        /// Connects without TLS
        #[arg(long)]
        insecure: bool,
    },
    /// Fetches a component with its record and signature
    Pull {
        /// std:NAME or oci://…
        module: String,
        /// The file to write [default: NAME.wasm]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Connects without TLS
        #[arg(long)]
        insecure: bool,
    },
    /// Adds a component to a signed revocation list; with none, starts the list or signs it again
    Revoke {
        /// Any module, or its digest
        module: Option<String>,
        /// The private key
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// The list
        #[arg(long, value_name = "FILE")]
        list: PathBuf,
        /// The reason that tenants see
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
        /// How long the list is valid before it must be signed again; 0 is for ever [default: as
        /// before]
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        valid_for: Option<Duration>,
        /// The public key that signed the list so far, if it is another
        #[arg(long, value_name = "FILE")]
        previous_key: Vec<PathBuf>,
    },
}

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Writes the private key NAME.key and the public key NAME.pub
    Generate {
        /// The files' name
        name: PathBuf,
    },
}
