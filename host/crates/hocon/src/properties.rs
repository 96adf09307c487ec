//! Java properties files, which HOCON may include. Every value is text.

use std::collections::HashSet;
use std::sync::Arc;

use crate::origin::Source;
use crate::syntax::{MAX_DEPTH, Members, Node, Syntax, define};
use crate::{Fault, Kind, Origin};

pub(crate) fn parse(source: &Arc<Source>) -> Result<Members, Fault> {
    let mut entries = Vec::new();
    let mut offset = 0;
    let mut lines = source.text.split('\n').map(|line| {
        let origin = Origin::new(source, offset, offset + line.len());
        offset += line.len() + 1;
        (line.trim_start(), origin)
    });
    while let Some((line, origin)) = lines.next() {
        if line.is_empty() || line.starts_with(['#', '!']) {
            continue;
        }
        let mut line = line.to_owned();
        while line.bytes().rev().take_while(|b| *b == b'\\').count() % 2 == 1 {
            line.pop();
            line.push_str(lines.next().map_or("", |(next, _)| next));
        }
        let (key, value) = split(&line)
            .ok_or_else(|| Fault::at(&origin, "this line has an invalid \\u escape"))?;
        let path: Vec<String> = key.split('.').map(str::to_owned).collect();
        if path.len() > MAX_DEPTH {
            return Err(Fault::at(
                &origin,
                format!("values nest more than {MAX_DEPTH} deep"),
            ));
        }
        entries.push((path, value, origin));
    }
    // Where `a` and `a.b` are both set, the object wins.
    let objects: HashSet<&[String]> = entries
        .iter()
        .flat_map(|(path, ..)| (1..path.len()).map(|n| &path[..n]))
        .collect();
    let mut members = Members::new();
    for (path, value, origin) in entries
        .iter()
        .filter(|(path, ..)| !objects.contains(path.as_slice()))
    {
        define(
            &mut members,
            path,
            origin,
            Node::new(Syntax::Scalar(Kind::String(value.clone())), origin),
        );
    }
    Ok(members)
}

fn split(line: &str) -> Option<(String, String)> {
    let (key, rest) = line.split_at(key_length(line));
    // Blanks alone separate a key from its value too.
    let rest = rest.trim_start();
    let value = rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start();
    Some((unescape(key)?, unescape(value)?))
}

fn key_length(line: &str) -> usize {
    let mut is_escaped = false;
    for (index, c) in line.char_indices() {
        if !is_escaped && (c == '=' || c == ':' || c.is_whitespace()) {
            return index;
        }
        is_escaped = !is_escaped && c == '\\';
    }
    line.len()
}

fn unescape(text: &str) -> Option<String> {
    let mut units = Vec::new();
    let mut rest = text.chars();
    while let Some(c) = rest.next() {
        let c = match (c == '\\').then(|| rest.next()).flatten() {
            Some('u') => {
                units.push(
                    u16::from_str_radix(&rest.by_ref().take(4).collect::<String>(), 16).ok()?,
                );
                continue;
            }
            Some('n') => '\n',
            Some('r') => '\r',
            Some('t') => '\t',
            Some('f') => '\u{c}',
            other => other.unwrap_or(c),
        };
        units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16(&units).ok()
}
