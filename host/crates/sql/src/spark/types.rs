//! Spark's types as Arrow has them, and their names.

use std::sync::Arc;

use airlock_contract::{canonical, list_of, map_of, timestamp};
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::{Field, Fields, IntervalUnit, TimeUnit};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::{Grammar, lexer};
use crate::diagnostics::syntax_error;

/// `TIMESTAMP_NTZ`.
pub(super) const LOCAL: DataType = Timestamp(TimeUnit::Microsecond, None);
/// An interval of years and months.
pub(super) const MONTHS: DataType = Interval(IntervalUnit::YearMonth);
/// An interval of whole days. A date plus such an interval is a date.
pub(super) const DAYS: DataType = Interval(IntervalUnit::DayTime);
/// An interval that may have hours, minutes or seconds.
pub(super) const MICROS: DataType = Duration(TimeUnit::Microsecond);

const MOST_NESTING: usize = 32;

/// The Spark type that holds the values of `data_type`, in its one layout.
pub(super) fn plain(data_type: &DataType) -> DataType {
    match data_type {
        Int8 | Int16 => data_type.clone(),
        UInt8 => Int16,
        Timestamp(_, None) => LOCAL,
        Dictionary(_, values) => plain(values),
        List(item) | LargeList(item) | FixedSizeList(item, _) => list_of(plain(item.data_type())),
        Struct(fields) => struct_of(
            fields
                .iter()
                .map(|field| (field.name().clone(), plain(field.data_type()))),
        ),
        _ if let Some((key, value)) = entry_of(data_type) => map_of(plain(key), plain(value)),
        other => canonical(other),
    }
}

pub(super) fn struct_of(
    fields: impl IntoIterator<Item = (impl Into<String>, DataType)>,
) -> DataType {
    let fields = fields
        .into_iter()
        .map(|(name, data_type)| Arc::new(Field::new(name, data_type, true)));
    Struct(fields.collect())
}

pub(super) fn item_of(data_type: &DataType) -> Option<&DataType> {
    match data_type {
        List(item) => Some(item.data_type()),
        _ => None,
    }
}

/// The types of a map's keys and values.
pub(super) fn entry_of(data_type: &DataType) -> Option<(&DataType, &DataType)> {
    let Map(entry, _) = data_type else {
        return None;
    };
    match &fields_of(entry.data_type())?[..] {
        [key, value] => Some((key.data_type(), value.data_type())),
        _ => None,
    }
}

pub(super) fn fields_of(data_type: &DataType) -> Option<&Fields> {
    match data_type {
        Struct(fields) => Some(fields),
        _ => None,
    }
}

pub(super) fn is_interval(data_type: &DataType) -> bool {
    matches!(data_type, Interval(_) | Duration(_))
}

pub(super) fn is_datetime(data_type: &DataType) -> bool {
    matches!(data_type, Date32 | Timestamp(..))
}

/// Whether `data_type`, or a type inside it, passes `test`.
pub(super) fn contains(data_type: &DataType, test: fn(&DataType) -> bool) -> bool {
    test(data_type)
        || match data_type {
            List(inner) | Map(inner, _) => contains(inner.data_type(), test),
            Struct(fields) => fields.iter().any(|field| contains(field.data_type(), test)),
            _ => false,
        }
}

/// As `typeof` gives it.
pub(super) fn name(data_type: &DataType) -> String {
    let simple = match data_type {
        Null => "void",
        Boolean => "boolean",
        Int8 => "tinyint",
        Int16 => "smallint",
        Int32 => "int",
        Int64 => "bigint",
        Timestamp(_, None) => "timestamp_ntz",
        Interval(IntervalUnit::YearMonth) => "interval year to month",
        Interval(_) => "interval day",
        Duration(_) => "interval day to second",
        List(item) => return format!("array<{}>", name(item.data_type())),
        Struct(fields) => {
            let fields = fields
                .iter()
                .map(|field| format!("{}:{}", field.name(), name(field.data_type())));
            return format!("struct<{}>", Vec::from_iter(fields).join(","));
        }
        _ if let Some((key, value)) = entry_of(data_type) => {
            return format!("map<{},{}>", name(key), name(value));
        }
        other => return airlock_contract::type_name(other),
    };
    simple.into()
}

/// The type with this name, if that takes no parameters.
pub(super) fn simple(name: &str) -> Option<DataType> {
    Some(match name {
        "void" => Null,
        "boolean" => Boolean,
        "tinyint" | "byte" => Int8,
        "smallint" | "short" => Int16,
        "int" | "integer" => Int32,
        "bigint" | "long" => Int64,
        "float" | "real" => Float32,
        "double" => Float64,
        "string" => Utf8,
        "binary" => Binary,
        "date" => Date32,
        "timestamp" | "timestamp_ltz" => timestamp(),
        "timestamp_ntz" => LOCAL,
        _ => return None,
    })
}

/// A type, or a list of fields such as `a INT, b STRING`.
pub(super) fn parse(text: &str) -> Result<DataType, String> {
    let read = |as_fields: bool| {
        let mut parser = Parser::new(&Grammar).with_tokens_with_locations(lexer::tokens(text)?);
        let mut reader = TypeReader::new(&mut parser);
        let found = if as_fields {
            reader.fields()?
        } else {
            reader.data_type()?
        };
        parser.expect_token(&Token::EOF).map(|_| found)
    };
    let unknown = |_| {
        format!(
            "{} is not a type that is supported",
            airlock_text::quoted(text)
        )
    };
    read(false).or_else(|_| read(true)).map_err(unknown)
}

pub(super) struct TypeReader<'a, 'b> {
    parser: &'a mut Parser<'b>,
    /// How many `>` of a `>>` or `>>>` are still to be used.
    closings: usize,
    depth: usize,
}

impl<'a, 'b> TypeReader<'a, 'b> {
    pub(super) fn new(parser: &'a mut Parser<'b>) -> Self {
        Self {
            parser,
            closings: 0,
            depth: 0,
        }
    }

    pub(super) fn data_type(&mut self) -> Result<DataType, ParserError> {
        let word = self.parser.parse_identifier()?;
        let name = word.value.to_lowercase();
        let unsupported = || {
            syntax_error(
                word.span.start,
                format!("the type `{}` is not supported", word.value),
            )
        };
        match name.as_str() {
            "decimal" | "dec" | "numeric" => match self.parameters()?[..] {
                [] => Ok(Decimal128(10, 0)),
                [precision @ 1..=38] => Ok(Decimal128(precision as u8, 0)),
                [precision @ 1..=38, scale] if scale <= precision => {
                    Ok(Decimal128(precision as u8, scale as i8))
                }
                _ => Err(syntax_error(
                    word.span.start,
                    "a decimal has 1 to 38 digits, its scale among them",
                )),
            },
            // In a cast, Spark neither pads nor cuts.
            "varchar" | "char" if self.parameters()?.len() == 1 => Ok(Utf8),
            "array" | "map" | "struct" => self.nested(&name),
            _ => simple(&name).ok_or_else(unsupported),
        }
    }

    fn parameters(&mut self) -> Result<Vec<u64>, ParserError> {
        if self.parser.peek_token_ref().token != Token::LParen {
            return Ok(Vec::new());
        }
        self.parser
            .parse_parenthesized(|parser| parser.parse_comma_separated(Parser::parse_literal_uint))
    }

    fn nested(&mut self, kind: &str) -> Result<DataType, ParserError> {
        self.parser.expect_token(&Token::Lt)?;
        self.depth += 1;
        if self.depth > MOST_NESTING {
            return Err(ParserError::RecursionLimitExceeded);
        }
        let found = match kind {
            "array" => list_of(self.data_type()?),
            "map" => {
                let key = self.data_type()?;
                self.parser.expect_token(&Token::Comma)?;
                map_of(key, self.data_type()?)
            }
            _ => self.fields()?,
        };
        self.depth -= 1;

        if self.closings == 0 {
            let next = self.parser.next_token();
            self.closings = match &next.token {
                Token::Gt => 1,
                Token::CustomBinaryOperator(signs) if signs.starts_with('>') => signs.len(),
                _ => return self.parser.expected(">", next),
            };
        }
        self.closings -= 1;
        Ok(found)
    }

    fn fields(&mut self) -> Result<DataType, ParserError> {
        let mut fields = Vec::new();
        loop {
            let name = self.parser.parse_identifier()?.value;
            _ = self.parser.consume_token(&Token::Colon);
            fields.push((name, self.data_type()?));
            if self.closings > 0 {
                return Ok(struct_of(fields));
            }
            _ = self.parser.parse_keywords(&[Keyword::NOT, Keyword::NULL]);
            if !self.parser.consume_token(&Token::Comma) {
                return Ok(struct_of(fields));
            }
        }
    }
}
