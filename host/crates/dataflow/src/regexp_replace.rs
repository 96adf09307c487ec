//! SQL's `regexp_replace`, on a whole column at once.
//!
//! DataFusion's compiles its pattern again for each batch, and allocates for each value that it
//! changes. It still serves every call that has more than one column, and tells all faults.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use airlock_values::{Occurrences, Replacer};
use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};
use parking_lot::Mutex;
use regex::Regex;

/// Patterns that a session keeps compiled.
const MOST_PATTERNS: usize = 64;

/// `function`, or ours if it is that one.
pub(crate) fn by_columns(function: Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    if function.name() != "regexp_replace" {
        return function;
    }
    let ours = RegexpReplace {
        original: function,
        compiled: Mutex::default(),
    };
    Arc::new(ours.into())
}

/// A call's constant arguments, in the syntax of the `regex` crate.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Rule {
    pattern: String,
    template: String,
    is_global: bool,
}

impl Rule {
    /// None unless all `arguments` are constant texts.
    fn of(arguments: &[ColumnarValue]) -> Option<Self> {
        static BACKSLASH_REFERENCE: LazyLock<Regex> =
            LazyLock::new(|| Regex::new(r"\\{1,2}(\d+)").expect("the pattern is valid"));
        let texts = arguments.iter().map(|argument| match argument {
            ColumnarValue::Scalar(constant) => constant.try_as_str()?,
            ColumnarValue::Array(_) => None,
        });
        let (pattern, replacement, flags) = match texts.collect::<Option<Vec<_>>>()?[..] {
            [pattern, replacement] => (pattern, replacement, None),
            [pattern, replacement, flags] => (pattern, replacement, Some(flags)),
            _ => return None,
        };
        let template = BACKSLASH_REFERENCE.replace_all(replacement, "$${$1}");
        Some(Self {
            pattern: match flags {
                None | Some("g") => pattern.to_owned(),
                Some(flags) => format!("(?{}){pattern}", flags.replace('g', "")),
            },
            template: template.into_owned(),
            is_global: flags.is_some_and(|flags| flags.contains('g')),
        })
    }

    /// Whether it takes a part out of the whole value. DataFusion has a short cut for that.
    fn is_extraction(&self) -> bool {
        self.template == "${1}" && self.pattern.starts_with('^') && self.pattern.ends_with(".*$")
    }

    fn compile(&self) -> Option<Replacer> {
        let occurrences = if self.is_global {
            Occurrences::All
        } else {
            Occurrences::First
        };
        let replacer = Replacer::new(&self.pattern, occurrences).ok()?;
        Some(replacer.with_template(self.template.clone()))
    }
}

struct RegexpReplace {
    original: Arc<ScalarUDF>,
    compiled: Mutex<HashMap<Rule, Arc<Replacer>>>,
}

impl RegexpReplace {
    /// For the arguments after the first. None if the call is left to DataFusion.
    fn replacer(&self, arguments: &[ColumnarValue]) -> Option<Arc<Replacer>> {
        let rule = Rule::of(arguments).filter(|rule| !rule.is_extraction())?;
        let mut compiled = self.compiled.lock();
        if let Some(replacer) = compiled.get(&rule) {
            return Some(Arc::clone(replacer));
        }
        if compiled.len() == MOST_PATTERNS {
            return None;
        }
        let replacer = Arc::new(rule.compile()?);
        compiled.insert(rule, Arc::clone(&replacer));
        Some(replacer)
    }
}

impl ScalarUDFImpl for RegexpReplace {
    fn name(&self) -> &str {
        self.original.name()
    }

    fn signature(&self) -> &Signature {
        self.original.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.original.return_type(arguments)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if let [ColumnarValue::Array(column), others @ ..] = &call.args[..]
            && matches!(column.data_type(), DataType::Utf8 | DataType::Utf8View)
            && let Some(replacer) = self.replacer(others)
        {
            let texts = cast(column, &DataType::Utf8)?;
            let replaced = replacer.apply(texts.as_string());
            let replaced = replaced.map_err(DataFusionError::Execution)?;
            return Ok(cast(&replaced, column.data_type())?.into());
        }
        self.original.invoke_with_args(call)
    }
}

// What it has compiled does not make it another function.
impl PartialEq for RegexpReplace {
    fn eq(&self, other: &Self) -> bool {
        self.original == other.original
    }
}

impl Eq for RegexpReplace {}

impl Hash for RegexpReplace {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.original.hash(state);
    }
}

impl std::fmt::Debug for RegexpReplace {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.original.fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, StringArray};
    use arrow::datatypes::Field;
    use datafusion::common::ScalarValue;

    use super::*;

    fn call(function: &ScalarUDF, constants: &[Option<&str>]) -> Result<ArrayRef, String> {
        let texts = [Some("aBc abc"), None, Some(""), Some("b\nb"), Some("äb")];
        let mut args = vec![ColumnarValue::Array(Arc::new(StringArray::from_iter(
            texts,
        )))];
        let constants = constants.iter().map(|text| ScalarValue::from(*text));
        args.extend(constants.map(ColumnarValue::Scalar));
        let field = Arc::new(Field::new("text", DataType::Utf8, true));
        let result = function.invoke_with_args(ScalarFunctionArgs {
            arg_fields: vec![Arc::clone(&field); args.len()],
            args,
            number_rows: texts.len(),
            return_field: field,
            config_options: Arc::default(),
        });
        let column = result.and_then(|result| result.into_array(texts.len()));
        column.map_err(|error| error.to_string())
    }

    #[test]
    fn results_and_faults_are_those_of_datafusion() {
        let original = datafusion::functions::regex::regexp_replace();
        let patterns = ["(b)", "(?<x>b)(c)?", "", "^(.)b.*$", "b$", "("].map(Some);
        let replacements = ["#", r"\1", r"<\\1x\2>", "$1x${x}$$", r"\"].map(Some);
        let all_flags = ["g", "i", "gi", "m", "", "q"].map(Some);
        for pattern in patterns.into_iter().chain([None]) {
            let ours = by_columns(Arc::clone(&original));
            for replacement in replacements.into_iter().chain([None]) {
                let plain = vec![pattern, replacement];
                let flags = all_flags.into_iter().chain([None]);
                let flagged = flags.map(|flags| vec![pattern, replacement, flags]);
                for constants in flagged.chain([plain]) {
                    let wanted = call(&original, &constants);
                    assert_eq!(call(&ours, &constants), wanted, "{constants:?}");
                }
            }
        }
    }
}
