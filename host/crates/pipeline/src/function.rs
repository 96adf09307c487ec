use airlock_hocon::{Faults, Keys, Value};

use crate::component::section;
use crate::{GrantSettings, LimitSettings, Located, ModuleName};

/// An entry of `functions`: a component that SQL can call.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Function {
    /// What SQL calls it, in lower case.
    pub name: Located<String>,
    /// Its code.
    pub module: Located<ModuleName>,
    /// The names of the columns that it gets its arguments as.
    pub arguments: Vec<String>,
    /// Its own settings.
    pub config: Value,
    /// Its limits, if any are stated.
    pub limits: Option<Located<LimitSettings>>,
    /// Its grants, if any are stated.
    pub grants: Option<Located<GrantSettings>>,
    /// All that the file says of it, to tell whether that has changed.
    pub definition: serde_json::Value,
}

impl Function {
    /// Reads the value of `functions`.
    pub(crate) fn read_all(value: &Value, faults: &Faults) -> Vec<Self> {
        let mut functions: Vec<Self> = Vec::new();
        for (name, entry) in faults.keep(value.object()).into_iter().flatten() {
            let Some(function) = Self::read(name, &entry.value, faults) else {
                continue;
            };
            if functions
                .iter()
                .any(|earlier| earlier.name.value == function.name.value)
            {
                let message = format!("two functions are called `{name}`; SQL ignores their case");
                faults.push(function.name.fault(message));
            }
            functions.push(function);
        }
        functions
    }

    fn read(name: &str, value: &Value, faults: &Faults) -> Option<Self> {
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_plain || !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
            let message = format!(
                "`{name}` cannot name a function; start with a letter, and use only letters, digits and `_`"
            );
            faults.push(value.fault(message));
        }
        let mut keys = Keys::new(value, format!("function `{name}`"), faults);
        let module = keys.required("module", |value| {
            match Located::read(value, ModuleName::read)? {
                module if matches!(module.value, ModuleName::Builtin(_)) => {
                    Err(value.fault("a function must be Wasm, not a built-in"))
                }
                module => Ok(module),
            }
        });
        let arguments = keys.required("arguments", |value| {
            let names = value.strings()?;
            let is_repeated = |place: usize| names[..place].contains(&names[place]);
            if names.is_empty() || (0..names.len()).any(is_repeated) {
                return Err(value.expected("one or more names, each once"));
            }
            Ok(names)
        });
        let config = keys.optional("config", |value| value.object().map(|_| value.clone()));
        Some(Self {
            name: Located {
                value: name.to_lowercase(),
                origin: value.origin.clone(),
            },
            config: config.unwrap_or_else(|| Value::empty(&value.origin)),
            limits: section(&mut keys, "limits", LimitSettings::read),
            grants: section(&mut keys, "grants", GrantSettings::read),
            definition: value.to_json(),
            module: module?,
            arguments: arguments?,
        })
    }
}
