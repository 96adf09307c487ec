use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use crate::origin::Source;
use crate::parser::{Include, Parser, Position, scalar};
use crate::resolver::Resolver;
use crate::syntax::{Members, Node, Syntax, extend};
use crate::{Fault, Kind, Origin, Surroundings, Unconfined, Value, properties};

/// The size of a file and all that it includes.
const MAX_BYTES: u64 = 16 << 20;
const MAX_INCLUDES: usize = 1_000;
const MAX_INCLUDE_DEPTH: usize = 50;
/// Room for the longest chain of substitutions that the resolver allows, in an unoptimized build.
const STACK: usize = 256 << 20;

/// A resolved file.
#[derive(Debug)]
pub struct Document {
    /// An object or a list.
    pub root: Value,
    /// The root keys that substitutions refer to.
    pub referenced: BTreeSet<String>,
    /// The names under the section of [`Loader::profile`].
    pub profiles: Vec<String>,
    /// What the user should know, though the file was read.
    pub notices: Vec<String>,
}

/// Reads and resolves files.
pub struct Loader<'a> {
    surroundings: &'a dyn Surroundings,
    settings: Vec<String>,
    profile: Option<(&'a str, &'a str)>,
    skipped: Option<&'a str>,
    only: Option<&'a [&'a str]>,
}

impl Default for Loader<'_> {
    fn default() -> Self {
        Self::new(&Unconfined)
    }
}

impl<'a> Loader<'a> {
    /// A loader whose files reach only what `surroundings` allows.
    pub fn new(surroundings: &'a dyn Surroundings) -> Self {
        Self {
            surroundings,
            settings: Vec::new(),
            profile: None,
            skipped: None,
            only: None,
        }
    }

    /// Overrides a key, given as `KEY=VALUE`. A value that starts with `[`, `{` or `"` is HOCON;
    /// any other is literal.
    pub fn set(mut self, setting: impl Into<String>) -> Self {
        self.settings.push(setting.into());
        self
    }

    /// Lays the object `section.name` over the root, beneath what [`Self::set`] overrides.
    pub fn profile(self, section: &'a str, name: &'a str) -> Self {
        Self {
            profile: Some((section, name)),
            ..self
        }
    }

    /// Leaves a root key out, so that substitutions under it need not resolve.
    pub fn skip(self, key: &'a str) -> Self {
        Self {
            skipped: Some(key),
            ..self
        }
    }

    /// Leaves out all root keys but these, so that substitutions elsewhere need not resolve.
    pub fn only(self, keys: &'a [&'a str]) -> Self {
        Self {
            only: Some(keys),
            ..self
        }
    }

    fn wants(&self, key: &str) -> bool {
        self.skipped != Some(key) && self.only.is_none_or(|only| only.contains(&key))
    }

    /// Reads the file at `path`.
    pub fn file(&self, path: &Path) -> Result<Document, Fault> {
        self.surroundings.may_load(path).map_err(Fault::new)?;
        self.load(|files| {
            let source = files
                .read(path)
                .map_err(|error| Fault::new(format!("cannot read {}: {error}", path.display())))?;
            files.parse(&source, path, Position::default())
        })
    }

    /// Reads `text` as if it were the file at `path`.
    pub fn text(&self, path: &Path, text: &str) -> Result<Document, Fault> {
        self.load(|files| files.parse(&source(path, text), path, Position::default()))
    }

    /// Parsing and resolving recurse as deep as a file nests, so they get a stack of their own.
    fn load(
        &self,
        parse: impl FnOnce(&mut Files<'_>) -> Result<Rc<Node>, Fault> + Send,
    ) -> Result<Document, Fault> {
        std::thread::scope(|scope| {
            let builder = std::thread::Builder::new().stack_size(STACK);
            let thread = builder.spawn_scoped(scope, || self.parse_and_resolve(parse));
            let joined = thread.map_err(Fault::new)?.join();
            joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    fn parse_and_resolve(
        &self,
        parse: impl FnOnce(&mut Files<'_>) -> Result<Rc<Node>, Fault>,
    ) -> Result<Document, Fault> {
        let mut files = Files {
            surroundings: self.surroundings,
            open: Vec::new(),
            count: 0,
            bytes: 0,
            notices: Vec::new(),
        };
        let root = parse(&mut files)?;
        self.resolve(&root, files.notices)
    }

    fn resolve(&self, node: &Node, notices: Vec<String>) -> Result<Document, Fault> {
        let mut resolver = Resolver::new(self.surroundings);
        let mut profiles = Vec::new();
        let root = if let Syntax::Object(members) = &node.shape {
            resolver.lay(members);
            if let Some((section, name)) = self.profile {
                profiles = resolver.lay_section(section, name)?;
            }
            for text in &self.settings {
                resolver.lay(&setting(text)?);
            }
            resolver.root(&node.origin, |key| self.wants(key))?
        } else {
            resolver
                .value(node)?
                .unwrap_or_else(|| Value::empty(&node.origin))
        };
        Ok(Document {
            root,
            referenced: resolver.referenced,
            profiles,
            notices,
        })
    }
}

fn source(path: &Path, text: &str) -> Arc<Source> {
    // Ctrl-Z is how DOS ended a file.
    let text = text
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    Arc::new(Source {
        name: path.display().to_string(),
        text,
    })
}

fn into_members(node: Rc<Node>) -> Option<Members> {
    match Rc::into_inner(node)?.shape {
        Syntax::Object(members) => Some(members),
        _ => None,
    }
}

fn setting(text: &str) -> Result<Members, Fault> {
    let malformed = || Fault::new(format!("`--set {text}` is not KEY=VALUE"));
    let (key, value) = text.split_once('=').ok_or_else(malformed)?;
    let literal = matches!(scalar(value), Kind::String(_)) && !value.starts_with(['[', '{', '"']);
    let value = if literal {
        serde_json::Value::from(value).to_string()
    } else {
        value.to_owned()
    };
    let mut includer =
        |include: Include<'_>| Err(Fault::at(&include.origin, "`--set` cannot include a file"));
    let source = source(Path::new("--set"), &format!("{key}={value}"));
    into_members(Parser::new(source, Position::default(), &mut includer)?.document()?)
        .ok_or_else(malformed)
}

/// The files of one document.
struct Files<'a> {
    surroundings: &'a dyn Surroundings,
    /// Those being parsed, outermost first.
    open: Vec<PathBuf>,
    count: usize,
    bytes: u64,
    notices: Vec<String>,
}

impl Files<'_> {
    fn read(&mut self, path: &Path) -> io::Result<Arc<Source>> {
        let mut bytes = Vec::new();
        self.bytes += std::fs::File::open(path)?
            .take(MAX_BYTES + 1)
            .read_to_end(&mut bytes)? as u64;
        if self.bytes > MAX_BYTES {
            return Err(io::Error::other(
                "a file and its includes may be 16MiB at most",
            ));
        }
        let mut text = String::new();
        let mut decoder = airlock_text::Decoder::new(bytes.as_slice(), None);
        decoder.read_to_string(&mut text).map_err(|error| {
            match error.to_string().split_once(", or name") {
                Some((message, _)) => io::Error::other(message),
                None => error,
            }
        })?;
        if decoder.guessed() {
            self.notices.push(format!(
                "{} is not UTF-8, and was read as Windows-1252",
                path.display()
            ));
        }
        Ok(source(path, &text))
    }

    fn parse(
        &mut self,
        source: &Arc<Source>,
        path: &Path,
        position: Position,
    ) -> Result<Rc<Node>, Fault> {
        if path
            .extension()
            .is_some_and(|extension| extension == "properties")
        {
            return Ok(Node::new(
                Syntax::Object(properties::parse(source)?),
                &Origin::new(source, 0, 0),
            ));
        }
        self.open
            .push(path.canonicalize().unwrap_or_else(|_| path.to_owned()));
        let folder = path.parent().unwrap_or(Path::new(""));
        let mut includer = |include: Include<'_>| self.include(&include, folder);
        let root = Parser::new(Arc::clone(source), position, &mut includer)?.document();
        self.open.pop();
        root
    }

    fn include(&mut self, include: &Include<'_>, folder: &Path) -> Result<Members, Fault> {
        const EXTENSIONS: [&str; 3] = [".properties", ".json", ".conf"];
        let Include {
            name,
            required,
            origin,
            position,
        } = include;
        let fault = |message: String| Fault::at(origin, message);
        let exact = EXTENSIONS.iter().any(|extension| name.ends_with(extension));
        let extensions = std::iter::once("").chain(EXTENSIONS.into_iter().filter(|_| !exact));
        let mut members = Members::new();
        let mut found = false;
        for path in extensions.map(|extension| folder.join(format!("{name}{extension}"))) {
            self.surroundings.may_include(&path).map_err(fault)?;
            let Some(real) = path.canonicalize().ok().filter(|real| real.is_file()) else {
                continue;
            };
            found = true;
            self.count += 1;
            if self.open.contains(&real) {
                return Err(fault(format!("{} includes itself", path.display())));
            } else if self.count > MAX_INCLUDES || self.open.len() > MAX_INCLUDE_DEPTH {
                return Err(fault(format!(
                    "at most {MAX_INCLUDES} files may be included, {MAX_INCLUDE_DEPTH} deep"
                )));
            }
            let source = self
                .read(&path)
                .map_err(|error| fault(format!("cannot read {}: {error}", path.display())))?;
            let included = into_members(self.parse(&source, &path, (*position).clone())?);
            extend(
                &mut members,
                included.ok_or_else(|| fault(format!("{} holds no object", path.display())))?,
            );
        }
        match (found, required) {
            (false, true) => {
                return Err(fault(format!(
                    "the required file {} does not exist",
                    folder.join(name).display()
                )));
            }
            (false, false) => self.notices.push(format!(
                "{origin}: nothing is included, as \"{name}\" does not exist"
            )),
            _ => {}
        }
        Ok(members)
    }
}
