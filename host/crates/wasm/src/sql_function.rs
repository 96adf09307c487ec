//! A pipeline's `functions`, as SQL sees them.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use airlock_dataflow::{Context, Result};
use airlock_hocon::{Fault, Faults};
use airlock_project::RunSettings;
use airlock_step::CalledFunction;
use arrow::array::new_empty_array;
use arrow::datatypes::DataType;
use datafusion::error::{DataFusionError, Result as QueryResult};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature,
    Volatility,
};
use tokio::runtime::{Builder, Handle, RuntimeFlavor};

use crate::function::{Loaded, Overload};

/// All the functions of a pipeline, loaded.
#[derive(Default)]
pub struct Functions(Vec<Arc<Loaded>>);

/// The functions for one component's SQL. They note whether it calls them.
pub struct Callable(Vec<Arc<SqlFunction>>);

impl Functions {
    /// What is wrong with any of them joins the project's faults.
    pub async fn load(run: &RunSettings) -> Self {
        let mut all = Vec::new();
        for function in &run.project.pipeline.functions {
            let faults = Faults::default();
            all.extend(Loaded::load(function, run, &faults).await.map(Arc::new));
            for fault in faults.take() {
                let message = format!("function `{}`: {}", function.name.value, fault.message);
                run.project.faults.push(Fault { message, ..fault });
            }
        }
        Self(all)
    }

    /// For one component.
    pub fn callable(&self) -> Callable {
        Callable(self.0.iter().map(SqlFunction::new).map(Arc::new).collect())
    }
}

impl Callable {
    /// As DataFusion takes them.
    pub fn for_sql(&self) -> Vec<Arc<ScalarUDF>> {
        let functions = self
            .0
            .iter()
            .map(|function| ScalarUDF::new_from_shared_impl(Arc::clone(function) as _));
        functions.map(Arc::new).collect()
    }

    /// Those that some SQL has been planned with.
    pub fn called(&self) -> Vec<CalledFunction> {
        let called = self
            .0
            .iter()
            .filter(|own| own.is_called.load(Ordering::Relaxed));
        let called = called.map(|own| CalledFunction {
            function: own.loaded.function.clone(),
            provenance: own.loaded.provenance.clone(),
        });
        called.collect()
    }
}

struct SqlFunction {
    loaded: Arc<Loaded>,
    signature: Signature,
    is_called: AtomicBool,
}

impl SqlFunction {
    fn new(loaded: &Arc<Loaded>) -> Self {
        let volatility = if loaded.is_volatile() {
            Volatility::Volatile
        } else {
            Volatility::Immutable
        };
        Self {
            loaded: Arc::clone(loaded),
            signature: Signature::one_of(
                vec![TypeSignature::Nullary, TypeSignature::VariadicAny],
                volatility,
            ),
            is_called: AtomicBool::new(false),
        }
    }

    fn overload(&self, types: &[DataType]) -> Result<Arc<Overload>> {
        match self.loaded.known_overload(types) {
            Some(known) => Ok(known),
            None => finish(self.loaded.plan(types)),
        }
    }

    fn label(&self) -> String {
        format!("function `{}`", self.name())
    }
}

/// Runs `work` to its end on this thread. DataFusion's functions cannot wait, and a guest keeps the
/// thread busy anyway.
fn finish<T: Send>(work: impl Future<Output = Result<T>> + Send) -> Result<T> {
    if let Ok(runtime) = Handle::try_current()
        && runtime.runtime_flavor() == RuntimeFlavor::MultiThread
    {
        return tokio::task::block_in_place(|| runtime.block_on(work));
    }
    // A runtime of one thread cannot give that up.
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            Builder::new_current_thread()
                .enable_all()
                .build()?
                .block_on(work)
        });
        thread
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

impl ScalarUDFImpl for SqlFunction {
    fn name(&self) -> &str {
        &self.loaded.function.name.value
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> QueryResult<DataType> {
        self.is_called.store(true, Ordering::Relaxed);
        let overload = self.overload(types).at(self.label());
        Ok(overload
            .map_err(|failure| DataFusionError::Plan(failure.message))?
            .result
            .clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> QueryResult<ColumnarValue> {
        if call.number_rows == 0 {
            return Ok(new_empty_array(call.return_type()).into());
        }
        let types = Vec::from_iter(
            call.arg_fields
                .iter()
                .map(|field| field.data_type().clone()),
        );
        let arguments = call
            .args
            .iter()
            .map(|argument| argument.to_array(call.number_rows));
        let arguments = arguments.collect::<QueryResult<Vec<_>>>()?;
        let overload = self.overload(&types).at(self.label())?;
        Ok(finish(self.loaded.call(&overload, arguments))
            .at(self.label())?
            .into())
    }
}

impl fmt::Debug for SqlFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.label())
    }
}

/// One pipeline has one function of a name.
impl PartialEq for SqlFunction {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for SqlFunction {}

impl Hash for SqlFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name().hash(state);
    }
}
