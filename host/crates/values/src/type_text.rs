//! Types as users write them.

use std::sync::Arc;

use arrow_schema::{DataType, Field, Fields, TimeUnit};

const MAX_DEPTH: usize = 32;

/// What other systems call types, and the type of ours that holds all their values.
const SYNONYMS: [(&[&str], &str); 10] = [
    (&["float64", "float8", "f64", "real", "number"], "double"),
    (&["float32", "float4", "f32", "float16"], "float"),
    (
        &["int64", "int8", "i64", "uint32", "u32", "bigserial"],
        "long",
    ),
    (
        &[
            "int32", "int16", "int4", "int2", "i32", "smallint", "tinyint", "short", "byte",
        ],
        "integer",
    ),
    (&["uint64", "u64"], "decimal(20,0)"),
    (&["numeric", "decimal128", "money"], "decimal(p,s)"),
    (
        &[
            "datetime",
            "datetime2",
            "datetime64",
            "date_time",
            "datetimeoffset",
            "date64",
        ],
        "timestamp",
    ),
    (&["str", "text", "varchar", "char", "utf8"], "string"),
    (&["bytes", "blob", "bytea"], "binary"),
    (&["list"], "array<T>"),
];

/// Advice for a type's `name` that is none of ours. It never names a type that may hold less.
fn advice_for(name: &str) -> String {
    if let Some((_, ours)) = SYNONYMS.iter().find(|(theirs, _)| theirs.contains(&name)) {
        return format!("did you mean `{ours}`?");
    }
    let candidates = NAMES.into_iter().filter(|ours| !could_be_wider(name, ours));
    match airlock_text::nearest(name, candidates) {
        Some(ours) => format!("did you mean `{ours}`?"),
        None => format!("choose from: {}", NAMES.join(", ")),
    }
}

const NAMES: [&str; 14] = [
    "string",
    "integer",
    "long",
    "float",
    "double",
    "boolean",
    "date",
    "time",
    "timestamp",
    "binary",
    "decimal",
    "array",
    "map",
    "struct",
];

/// The contract type `timestamp`.
pub fn timestamp() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

/// The contract type `array<item>`.
pub fn list_of(item: DataType) -> DataType {
    DataType::new_list(item, true)
}

/// The contract type `map<key,value>`.
pub fn map_of(key: DataType, value: DataType) -> DataType {
    let entry = Fields::from(vec![
        Field::new("key", key, false),
        Field::new("value", value, true),
    ]);
    DataType::Map(
        Arc::new(Field::new("entries", DataType::Struct(entry), false)),
        false,
    )
}

/// Reads a contract type such as `array<decimal(9,2)>`. The error says what is wrong.
pub fn parse_type(text: &str) -> Result<DataType, String> {
    let mut reader = Reader { rest: text };
    let parsed = reader
        .data_type(0)
        .and_then(|parsed| match reader.rest.trim() {
            "" => Ok(parsed),
            rest => Err(format!("{} is left over", airlock_text::quoted(rest))),
        });
    parsed.map_err(|reason| format!("{} is not a type: {reason}", airlock_text::quoted(text)))
}

struct Reader<'a> {
    rest: &'a str,
}

impl<'a> Reader<'a> {
    fn eat(&mut self, mark: char) -> bool {
        self.rest
            .trim_start()
            .strip_prefix(mark)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn expect(&mut self, mark: char) -> Result<(), String> {
        if self.eat(mark) {
            Ok(())
        } else {
            Err(format!("`{mark}` is missing"))
        }
    }

    fn word(&mut self) -> &'a str {
        let (word, rest) = self.rest.split_at(
            self.rest
                .find(|c| "<>(),:`".contains(c))
                .unwrap_or(self.rest.len()),
        );
        self.rest = rest;
        word.trim()
    }

    /// In backticks, two stand for one.
    fn field_name(&mut self) -> Result<String, String> {
        if !self.eat('`') {
            return Some(self.word().to_owned())
                .filter(|name| !name.is_empty())
                .ok_or("a field has no name".into());
        }
        let mut name = String::new();
        loop {
            let (part, rest) = self
                .rest
                .split_once('`')
                .ok_or("a backtick is not closed")?;
            name.push_str(part);
            self.rest = rest.strip_prefix('`').unwrap_or(rest);
            if !rest.starts_with('`') {
                return Ok(name);
            }
            name.push('`');
        }
    }

    fn data_type(&mut self, depth: usize) -> Result<DataType, String> {
        if depth > MAX_DEPTH {
            return Err(format!("it exceeds the limit on schema depth, {MAX_DEPTH}"));
        }
        Ok(match self.word().to_ascii_lowercase().as_str() {
            "string" => DataType::Utf8,
            "integer" | "int" => DataType::Int32,
            "long" | "bigint" => DataType::Int64,
            "float" => DataType::Float32,
            "double" => DataType::Float64,
            "boolean" => DataType::Boolean,
            "date" => DataType::Date32,
            "time" => DataType::Time64(TimeUnit::Microsecond),
            "timestamp" => timestamp(),
            "binary" => DataType::Binary,
            "decimal" => self
                .decimal()
                .ok_or("write decimal(p,s) with 1 to 38 digits p, s of them after the point")?,
            "array" => {
                self.expect('<')?;
                let item = self.data_type(depth + 1)?;
                self.expect('>').map(|()| list_of(item))?
            }
            "map" => {
                self.expect('<')?;
                let key = self.data_type(depth + 1)?;
                self.expect(',')?;
                let value = self.data_type(depth + 1)?;
                self.expect('>').map(|()| map_of(key, value))?
            }
            "struct" => self.structure(depth)?,
            other => return Err(advice_for(other)),
        })
    }

    fn decimal(&mut self) -> Option<DataType> {
        self.expect('(').ok()?;
        let precision: u8 = self
            .word()
            .parse()
            .ok()
            .filter(|precision| (1..=38).contains(precision))?;
        let scale: u8 = if self.eat(',') {
            self.word().parse().ok()?
        } else {
            0
        };
        (self.eat(')') && scale <= precision)
            .then_some(DataType::Decimal128(precision, scale as i8))
    }

    fn structure(&mut self, depth: usize) -> Result<DataType, String> {
        self.expect('<')?;
        let mut fields = Vec::new();
        let mut names = std::collections::HashSet::new();
        while !self.eat('>') {
            if !fields.is_empty() {
                self.expect(',')?;
            }
            let name = self.field_name()?;
            if !names.insert(name.clone()) {
                return Err(format!("the field `{name}` is there twice"));
            }
            self.expect(':')?;
            fields.push(Field::new(name, self.data_type(depth + 1)?, true));
        }
        Ok(DataType::Struct(fields.into()))
    }
}

/// What users call an Arrow type. All layouts of one type share a name; a type that contracts lack
/// keeps Arrow's.
pub fn type_name(data_type: &DataType) -> String {
    use DataType::*;
    match data_type {
        Utf8 | LargeUtf8 | Utf8View => "string".into(),
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => "binary".into(),
        Int32 => "integer".into(),
        Int64 => "long".into(),
        Float32 => "float".into(),
        Float64 => "double".into(),
        Date32 | Date64 => "date".into(),
        Time32(_) | Time64(_) => "time".into(),
        Timestamp(..) => "timestamp".into(),
        Decimal32(p, s) | Decimal64(p, s) | Decimal128(p, s) | Decimal256(p, s) => {
            format!("decimal({p},{s})")
        }
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _) => {
            format!("array<{}>", type_name(item.data_type()))
        }
        Map(entry, _) => match entry.data_type() {
            Struct(pair) => {
                let types = Vec::from_iter(pair.iter().map(|field| type_name(field.data_type())));
                format!("map<{}>", types.join(","))
            }
            other => type_name(other),
        },
        Struct(fields) => format!("struct<{}>", members(fields.iter())),
        Union(fields, _) => format!("union<{}>", members(fields.iter().map(|(_, field)| field))),
        Dictionary(_, values) => type_name(values),
        RunEndEncoded(_, values) => type_name(values.data_type()),
        other => other.to_string().to_lowercase(),
    }
}

/// Spelling says nothing of width: `float128` is no `float`, and `timetz` no `time`.
fn could_be_wider(theirs: &str, ours: &str) -> bool {
    ["float", "integer", "date", "time"].contains(&ours) && theirs.len() > ours.len() + 1
}

/// As in `a:long,b:string`.
fn members<'a>(fields: impl Iterator<Item = &'a arrow_schema::FieldRef>) -> String {
    let mut members = Vec::new();
    for field in fields {
        members.push(format!(
            "{}:{}",
            member_name(field.name()),
            type_name(field.data_type())
        ));
    }
    members.join(",")
}

fn member_name(name: &str) -> String {
    let is_bare = !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_');
    if is_bare {
        name.to_owned()
    } else {
        format!("`{}`", name.replace('`', "``"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hint_is_a_type_that_holds_as_much() {
        for (written, hint) in [
            ("float64", "`double`"),
            ("datetime", "`timestamp`"),
            ("uint32", "`long`"),
        ] {
            let message = parse_type(written).unwrap_err();
            assert!(message.contains(hint), "{message}");
        }
    }

    #[test]
    fn names_read_back() {
        for text in [
            "timestamp",
            "decimal(9,2)",
            "map<string,array<struct<a:time,`b.``c`:binary>>>",
        ] {
            assert_eq!(type_name(&parse_type(text).unwrap()), text);
        }
        assert_eq!(parse_type(" ARRAY< Int >"), Ok(list_of(DataType::Int32)));
    }

    #[test]
    fn faults_say_what_is_wrong() {
        assert_eq!(
            parse_type("strng").unwrap_err(),
            "\"strng\" is not a type: did you mean `string`?"
        );
        for text in [
            "decimal",
            "decimal(39,0)",
            "decimal(2,3)",
            "array<long",
            "long>",
            "struct<a:long,a:long>",
        ] {
            assert!(parse_type(text).is_err(), "{text}");
        }
        assert!(
            parse_type(&"array<".repeat(100_000))
                .unwrap_err()
                .contains("depth")
        );
    }
}
