use std::rc::Rc;
use std::sync::Arc;

use crate::lexer::{Lexer, Token, is_number};
use crate::origin::Source;
use crate::syntax::{MAX_DEPTH, Members, Node, Substitution, Syntax, define, extend};
use crate::{Fault, Kind, Origin};

/// An `include` statement.
pub(crate) struct Include<'a> {
    pub(crate) name: String,
    pub(crate) required: bool,
    pub(crate) origin: Origin,
    pub(crate) position: &'a Position,
}

/// Where in the whole document the parser stands.
#[derive(Clone, Default)]
pub(crate) struct Position {
    pub(crate) path: Vec<String>,
    lists: usize,
}

pub(crate) type Includer<'a> = &'a mut dyn FnMut(Include<'_>) -> Result<Members, Fault>;

pub(crate) struct Parser<'a> {
    lexer: Lexer,
    token: Token,
    origin: Origin,
    prefix: Vec<String>,
    position: Position,
    includer: Includer<'a>,
}

/// What an unquoted word means on its own.
pub(crate) fn scalar(word: &str) -> Kind {
    match word {
        "null" => Kind::Null,
        "true" | "false" => Kind::Bool(word == "true"),
        _ if is_number(word) => Kind::Number(word.to_owned()),
        _ => Kind::String(word.to_owned()),
    }
}

impl<'a> Parser<'a> {
    pub(crate) fn new(
        source: Arc<Source>,
        position: Position,
        includer: Includer<'a>,
    ) -> Result<Self, Fault> {
        let mut lexer = Lexer::new(source);
        let (token, origin) = lexer.next()?;
        Ok(Self {
            lexer,
            token,
            origin,
            prefix: position.path.clone(),
            position,
            includer,
        })
    }

    /// A whole file: an object, with or without braces, or a list.
    pub(crate) fn document(mut self) -> Result<Rc<Node>, Fault> {
        self.skip_lines()?;
        let start = self.origin.clone();
        let root = match self.token {
            Token::Mark('{') => self.object()?,
            Token::Mark('[') => self.list()?,
            _ => Node::new(Syntax::Object(self.members(None)?), &start),
        };
        self.skip_lines()?;
        if self.token == Token::End {
            Ok(root)
        } else {
            Err(self.unexpected("the end of the file"))
        }
    }

    fn advance(&mut self) -> Result<Origin, Fault> {
        let (token, origin) = self.lexer.next()?;
        self.token = token;
        Ok(std::mem::replace(&mut self.origin, origin))
    }

    /// Skips blanks and line ends; tells whether there was a line end.
    fn skip_lines(&mut self) -> Result<bool, Fault> {
        let mut seen = false;
        while matches!(self.token, Token::Blank(_) | Token::Newline) {
            seen |= self.token == Token::Newline;
            self.advance()?;
        }
        Ok(seen)
    }

    fn unexpected(&self, expected: &str) -> Fault {
        let found = match &self.token {
            Token::Mark(mark) => format!("`{mark}`"),
            Token::Assign => "`:` or `=`".into(),
            Token::Append => "`+=`".into(),
            Token::Newline | Token::Blank(_) => "the end of the line".into(),
            Token::Quoted(_) | Token::Unquoted(_) => "text".into(),
            Token::Substitute { .. } => "a substitution".into(),
            Token::End => "the end of the file".into(),
        };
        let fault = Fault::at(&self.origin, format!("expected {expected}, found {found}"));
        match self.token {
            Token::Assign => fault.help(
                "put a value that holds `:` or `=` in double quotes, and a comma between fields",
            ),
            _ => fault,
        }
    }

    fn check_depth(&self) -> Result<(), Fault> {
        if self.position.path.len() + self.position.lists > MAX_DEPTH {
            return Err(Fault::at(
                &self.origin,
                format!("values nest more than {MAX_DEPTH} deep"),
            ));
        }
        Ok(())
    }

    /// Calls `item` for each element, up to the mark that closes `open` or else the end of the
    /// file.
    fn sequence(
        &mut self,
        open: Option<(char, &Origin)>,
        mut item: impl FnMut(&mut Self) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let close = open.map_or(Token::End, |(mark, _)| Token::Mark(mark));
        self.skip_lines()?;
        while self.token != close {
            if let (Token::End, Some((mark, origin))) = (&self.token, open) {
                return Err(Fault::at(
                    origin,
                    format!("this is never closed with `{mark}`"),
                ));
            }
            item(self)?;
            let new_line = self.skip_lines()?;
            if self.token == Token::Mark(',') {
                self.advance()?;
                self.skip_lines()?;
            } else if !new_line && self.token != close && self.token != Token::End {
                return Err(self.unexpected("a comma or a new line"));
            }
        }
        self.advance().map(drop)
    }

    fn object(&mut self) -> Result<Rc<Node>, Fault> {
        let open = self.advance()?;
        Ok(Node::new(
            Syntax::Object(self.members(Some(('}', &open)))?),
            &open,
        ))
    }

    fn members(&mut self, open: Option<(char, &Origin)>) -> Result<Members, Fault> {
        let mut members = Members::new();
        self.sequence(open, |parser| parser.member(&mut members))?;
        Ok(members)
    }

    fn list(&mut self) -> Result<Rc<Node>, Fault> {
        self.position.lists += 1;
        self.check_depth()?;
        let open = self.advance()?;
        let mut items = Vec::new();
        self.sequence(Some((']', &open)), |parser| {
            parser.value().map(|item| items.push(item))
        })?;
        self.position.lists -= 1;
        Ok(Node::new(Syntax::List(items), &open))
    }

    fn member(&mut self, members: &mut Members) -> Result<(), Fault> {
        if matches!(&self.token, Token::Unquoted(word) if word == "include") {
            return self.include().map(|included| extend(members, included));
        }
        let (path, key) = self.path("a key")?;
        let outer = self.position.path.len();
        self.position.path.extend(path.iter().cloned());
        self.check_depth()?;
        self.skip_lines()?;
        let appends = self.token == Token::Append;
        if appends || self.token == Token::Assign {
            self.advance()?;
            self.skip_lines()?;
        } else if self.token != Token::Mark('{') {
            return Err(Fault::at(&key, "this key has no value")
                .help("write `key: value`, `key = value` or `key { … }`"));
        }
        if matches!(self.token, Token::End | Token::Mark('}' | ']' | ',')) {
            return Err(Fault::at(&key, "this key has no value"));
        }
        let value = self.value()?;
        let value = if appends {
            self.appended(value, &key)?
        } else {
            value
        };
        self.position.path.truncate(outer);
        define(members, &path, &key, value);
        Ok(())
    }

    /// `a += x` is `a = ${?a} [x]`.
    fn appended(&self, value: Rc<Node>, key: &Origin) -> Result<Rc<Node>, Fault> {
        if self.position.lists > 0 {
            return Err(Fault::at(
                key,
                "`+=` cannot be used inside a list, where a key has no path",
            ));
        }
        let earlier = Substitution {
            path: self.position.path.clone(),
            prefix: Vec::new(),
            optional: true,
            appends: true,
        };
        let parts = vec![
            Node::new(Syntax::Substitution(earlier), key),
            Node::new(Syntax::List(vec![value]), key),
        ];
        Ok(Node::new(Syntax::Concatenation(parts), key))
    }

    fn include(&mut self) -> Result<Members, Fault> {
        let start = self.advance()?;
        let mut wrappers = String::new();
        self.skip_lines()?;
        while let Token::Unquoted(word) = &self.token {
            wrappers.push_str(word);
            self.advance()?;
            self.skip_lines()?;
        }
        let Token::Quoted(name) = self.token.clone() else {
            return Err(self
                .unexpected("a quoted file name after `include`")
                .help("quote a key named \"include\""));
        };
        let origin = start.through(&self.advance()?);
        self.close_parentheses(wrappers.matches('(').count())?;
        let within_required = wrappers.strip_prefix("required(");
        let refusal = match within_required.unwrap_or(&wrappers) {
            "" | "file(" if !name.contains("://") => {
                return (self.includer)(Include {
                    name,
                    required: within_required.is_some(),
                    origin,
                    position: &self.position,
                });
            }
            "" | "file(" | "url(" => {
                "`include url` is refused: reading a file never reaches the network"
            }
            "classpath(" => "`include classpath` is refused: there is no class path",
            _ => "this form of `include` is not valid",
        };
        let help = "keep the file beside this one, and `include \"name\"`";
        Err(Fault::at(&origin, refusal).help(help))
    }

    /// The lexer gives parentheses as unquoted text, so one token may close several.
    fn close_parentheses(&mut self, mut open: usize) -> Result<(), Fault> {
        while open > 0 {
            self.skip_lines()?;
            match &self.token {
                Token::Unquoted(word) if word.len() <= open && word.bytes().all(|b| b == b')') => {
                    open -= word.len()
                }
                _ => return Err(self.unexpected("`)`")),
            }
            self.advance()?;
        }
        Ok(())
    }

    fn path(&mut self, what: &str) -> Result<(Vec<String>, Origin), Fault> {
        if !matches!(self.token, Token::Quoted(_) | Token::Unquoted(_)) {
            return Err(self.unexpected(what));
        }
        let mut origin = self.origin.clone();
        // `None` is a part that has had no text yet, not even "".
        let mut parts: Vec<Option<String>> = Vec::new();
        let mut part = None;
        let mut blank = String::new();
        loop {
            match &self.token {
                Token::Blank(text) => blank.clone_from(text),
                Token::Quoted(text) => part
                    .get_or_insert_with(String::new)
                    .push_str(&(std::mem::take(&mut blank) + text)),
                Token::Unquoted(word) => {
                    for c in std::mem::take(&mut blank).chars().chain(word.chars()) {
                        if c == '.' {
                            parts.push(part.take())
                        } else {
                            part.get_or_insert_default().push(c)
                        }
                    }
                }
                _ => break,
            }
            let last = self.advance()?;
            if blank.is_empty() {
                origin = origin.through(&last);
            }
        }
        parts.push(part);
        let Some(parts) = parts.into_iter().collect() else {
            let fault = Fault::at(&origin, "this path has an empty part");
            return Err(fault.help("quote a key that holds a dot"));
        };
        Ok((parts, origin))
    }

    fn value(&mut self) -> Result<Rc<Node>, Fault> {
        let mut parts = Vec::new();
        loop {
            parts.push(match self.token.clone() {
                Token::Mark('{') => self.object()?,
                Token::Mark('[') => self.list()?,
                Token::Substitute { optional } => self.substitution(optional)?,
                Token::Blank(text) => Node::new(Syntax::Blank(text), &self.advance()?),
                Token::Quoted(text) => {
                    Node::new(Syntax::Scalar(Kind::String(text)), &self.advance()?)
                }
                Token::Unquoted(word) => Node::new(Syntax::Scalar(scalar(&word)), &self.advance()?),
                _ => break,
            });
        }
        parts.pop_if(|part| matches!(part.shape, Syntax::Blank(_)));
        match parts.as_slice() {
            [] => Err(self.unexpected("a value")),
            [only] => Ok(Rc::clone(only)),
            [first, .., last] => {
                let origin = first.origin.through(&last.origin);
                Ok(Node::new(Syntax::Concatenation(parts), &origin))
            }
        }
    }

    fn substitution(&mut self, optional: bool) -> Result<Rc<Node>, Fault> {
        let start = self.advance()?;
        if matches!(self.token, Token::Blank(_)) {
            self.advance()?;
        }
        let (path, _) = self.path("a path after `${`")?;
        if self.token != Token::Mark('}') {
            return Err(self.unexpected("`}`"));
        }
        let origin = start.through(&self.advance()?);
        let substitution = Substitution {
            path,
            prefix: self.prefix.clone(),
            optional,
            appends: false,
        };
        Ok(Node::new(Syntax::Substitution(substitution), &origin))
    }
}
