//! The four kinds of component. `plan` runs at validation, on an instance of its own that sees no
//! secrets and no data.

use arrow_array::RecordBatch;

use crate::{Config, Context, File, Input, Manifest, Output, Plan, Result, Target};

/// Turns rows into rows.
pub trait Transformation: Config {
    /// Adds the powers that it needs and its fixed contracts.
    fn describe(manifest: Manifest) -> Manifest {
        manifest
    }

    /// Says what it reads and makes, given its inputs: the main one, then any side inputs.
    fn plan(&self, inputs: &[Input]) -> Result<Plan>;

    /// Readies an instance for data.
    fn open(&mut self, _context: &Context) -> Result<()> {
        Ok(())
    }

    /// Takes a batch of side input number `input`, from 1. They all come before the main input.
    fn side_input(&mut self, _input: usize, _batch: &RecordBatch) -> Result<()> {
        Ok(())
    }

    /// Takes the columns that it reads, in the order of its plan.
    fn transform(&mut self, batch: &RecordBatch, out: &mut Output) -> Result<()>;

    /// Flushes state. Only a plan made with [`Plan::table`] may emit here.
    fn finish(&mut self, _out: &mut Output) -> Result<()> {
        Ok(())
    }
}

/// Turns the files of `config.path` into rows.
pub trait Source: Config {
    /// What reads one file, usually a parser around a [`File`].
    type Reader;

    /// Adds the powers that it needs and its fixed contracts.
    fn describe(manifest: Manifest) -> Manifest {
        manifest
    }

    /// Says what it makes, with [`Plan::table`]. It may look into the `first` file.
    fn plan(&self, first: File) -> Result<Plan>;

    /// Readies an instance for data.
    fn open(&mut self, _context: &Context) -> Result<()> {
        Ok(())
    }

    /// Starts on a file. A source with no `path` gets one empty file.
    fn begin(&mut self, file: File) -> Result<Self::Reader>;

    /// Emits some more rows, a few thousand say, and tells whether more remain.
    fn read(&mut self, reader: &mut Self::Reader, out: &mut Output) -> Result<bool>;
}

/// Turns rows into the file at `config.path`.
pub trait Sink: Config {
    /// Adds the powers that it needs and its fixed contracts.
    fn describe(manifest: Manifest) -> Manifest {
        manifest
    }

    /// Says what it reads, with [`Plan::sink`].
    fn plan(&self, input: &Input) -> Result<Plan>;

    /// Readies the instance for data, and writes any header.
    fn open(&mut self, _context: &Context, _target: &mut Target) -> Result<()> {
        Ok(())
    }

    /// Takes the columns that it reads, in the order of its plan.
    fn write(&mut self, batch: &RecordBatch, target: &mut Target) -> Result<()>;

    /// Writes any footer.
    fn finish(&mut self, _target: &mut Target) -> Result<()> {
        Ok(())
    }
}

/// Hears a run's events.
pub trait Hook: Config {
    /// Adds the powers that it needs.
    fn describe(manifest: Manifest) -> Manifest {
        manifest
    }

    /// Takes an event.
    fn notify(&mut self, event: &serde_json::Value) -> Result<()>;
}
