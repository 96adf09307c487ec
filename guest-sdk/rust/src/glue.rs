//! Implements the WIT's exports with the SDK's traits.
#![allow(missing_docs)]

use std::any::Any;
use std::cell::RefCell;
use std::io::Write;
use std::marker::PhantomData;

use arrow_array::RecordBatch;
use serde::Deserialize;

use crate::bindings::api::report;
use crate::bindings::api::types::Failure;
use crate::bindings::{lifecycle, listener, processor, reader};
use crate::request::configured;
use crate::{
    Context, Error, File, Hook, Input, Manifest, Output, Plan, Result, Sink, Source, Target,
    Transformation,
};

pub trait Package {
    /// Name, version and description.
    const ABOUT: [&'static str; 3];
}

#[derive(Deserialize)]
pub struct Request {
    config: serde_json::Value,
    inputs: Vec<Input>,
    file: Option<File>,
    #[serde(flatten)]
    context: Context,
}

impl Request {
    fn output(&self) -> Output {
        Output::new(
            self.context
                .makes
                .fields
                .iter()
                .map(|field| field.name.clone())
                .collect(),
        )
    }
}

/// An opened component of some kind.
pub trait Running: Sized + 'static {
    fn manifest(about: [&str; 3]) -> Manifest;
    fn plan(request: Request) -> Result<Plan>;
    fn open(request: Request) -> Result<Self>;
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

pub struct Exports<R, P>(PhantomData<(R, P)>);

thread_local!(static OPENED: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) });

fn guarded<T>(call: impl FnOnce() -> Result<T>) -> Result<T, Failure> {
    std::panic::set_hook(Box::new(|panic| {
        let place = panic
            .location()
            .map(|place| format!(" ({place})"))
            .unwrap_or_default();
        report::abort(&format!(
            "panic: {}{place}",
            panic.payload_as_str().unwrap_or("no message")
        ));
    }));
    call().map_err(|Error { message, retryable }| Failure { message, retryable })
}

fn with<R: Running, T>(call: impl FnOnce(&mut R) -> Result<T>) -> Result<T, Failure> {
    guarded(|| {
        OPENED.with_borrow_mut(|opened| {
            call(
                opened
                    .as_mut()
                    .and_then(|any| any.downcast_mut())
                    .ok_or_else(|| Error::new("it was not opened"))?,
            )
        })
    })
}

fn decode(message: Vec<u8>) -> Result<RecordBatch> {
    // Arrow's `StreamDecoder` would save a copy, but validates a batch even when told not to.
    let reader = arrow_ipc::reader::StreamReader::try_new(message.as_slice(), None)?;
    // SAFETY: the host wrote the message with Arrow's own writer, from valid arrays.
    let mut reader = unsafe { reader.with_skip_validation(true) };
    reader
        .next()
        .transpose()?
        .ok_or_else(|| Error::new("the message has no batch"))
}

impl<R: Running, P: Package> lifecycle::Guest for Exports<R, P> {
    fn describe() -> String {
        guarded(|| Ok(serde_json::to_string(&R::manifest(P::ABOUT))?)).unwrap_or_default()
    }

    fn plan(request: String) -> Result<String, Failure> {
        guarded(|| {
            Ok(serde_json::to_string(&R::plan(serde_json::from_str(
                &request,
            )?)?)?)
        })
    }

    fn open(request: String) -> Result<(), Failure> {
        guarded(|| {
            R::open(serde_json::from_str(&request)?)
                .map(|running| OPENED.set(Some(Box::new(running))))
        })
    }

    fn finish() -> Result<(), Failure> {
        with(R::finish)
    }
}

pub struct Transforming<T>(T, Output);

impl<T: Transformation> Running for Transforming<T> {
    fn manifest(about: [&str; 3]) -> Manifest {
        T::describe(Manifest::of::<T>("transformation", about))
    }

    fn plan(request: Request) -> Result<Plan> {
        configured::<T>(&request.config)?.plan(&request.inputs)
    }

    fn open(request: Request) -> Result<Self> {
        let mut component: T = configured(&request.config)?;
        component.open(&request.context)?;
        Ok(Self(component, request.output()))
    }

    fn finish(&mut self) -> Result<()> {
        self.0.finish(&mut self.1)
    }
}

impl<T: Transformation, P> processor::Guest for Exports<Transforming<T>, P> {
    fn process(input: u32, rows: Vec<u8>) -> Result<(), Failure> {
        with(|Transforming::<T>(component, out)| match input {
            0 => component.transform(&decode(rows)?, out),
            side => component.side_input(side as usize, &decode(rows)?),
        })
    }
}

pub struct Reading<S: Source>(S, Option<S::Reader>, Output);

impl<S: Source> Running for Reading<S> {
    fn manifest(about: [&str; 3]) -> Manifest {
        S::describe(Manifest::of::<S>("source", about))
    }

    fn plan(request: Request) -> Result<Plan> {
        configured::<S>(&request.config)?.plan(request.file.unwrap_or_default())
    }

    fn open(request: Request) -> Result<Self> {
        let mut component: S = configured(&request.config)?;
        component.open(&request.context)?;
        Ok(Self(component, None, request.output()))
    }
}

impl<S: Source, P> reader::Guest for Exports<Reading<S>, P> {
    fn begin(file: String) -> Result<(), Failure> {
        with(|Reading::<S>(component, reader, _)| {
            *reader = Some(component.begin(serde_json::from_str(&file)?)?);
            Ok(())
        })
    }

    fn read() -> Result<bool, Failure> {
        with(|Reading::<S>(component, reader, out)| {
            reader
                .as_mut()
                .map_or(Ok(false), |reader| component.read(reader, out))
        })
    }
}

pub struct Writing<S>(S, Target);

impl<S: Sink> Running for Writing<S> {
    fn manifest(about: [&str; 3]) -> Manifest {
        S::describe(Manifest::of::<S>("sink", about))
    }

    fn plan(request: Request) -> Result<Plan> {
        configured::<S>(&request.config)?
            .plan(&request.inputs.into_iter().next().unwrap_or_default())
    }

    fn open(request: Request) -> Result<Self> {
        let mut component = configured::<S>(&request.config)?;
        let mut target = Target::default();
        component.open(&request.context, &mut target)?;
        Ok(Self(component, target))
    }

    fn finish(&mut self) -> Result<()> {
        self.0.finish(&mut self.1)?;
        Ok(self.1.flush()?)
    }
}

impl<S: Sink, P> processor::Guest for Exports<Writing<S>, P> {
    fn process(_: u32, rows: Vec<u8>) -> Result<(), Failure> {
        with(|Writing::<S>(component, target)| component.write(&decode(rows)?, target))
    }
}

pub struct Listening<H>(H);

impl<H: Hook> Running for Listening<H> {
    fn manifest(about: [&str; 3]) -> Manifest {
        H::describe(Manifest::of::<H>("hook", about))
    }

    fn plan(request: Request) -> Result<Plan> {
        configured::<H>(&request.config).map(|_| Plan::sink())
    }

    fn open(request: Request) -> Result<Self> {
        configured(&request.config).map(Self)
    }
}

impl<H: Hook, P> listener::Guest for Exports<Listening<H>, P> {
    fn notify(event: String) -> Result<(), Failure> {
        with(|Listening::<H>(hook)| hook.notify(&serde_json::from_str(&event)?))
    }
}
