/// Translates a Java replacement into the syntax of the `regex` crate, given the names of the
/// pattern's groups.
///
/// `$1x` is group 1 and an `x`, `${name}` a named group, and a backslash makes the next character
/// literal. A `$` that starts no reference is literal too.
pub fn replacement_template<'a>(
    java: &str,
    groups: impl Iterator<Item = Option<&'a str>>,
) -> Result<String, String> {
    let groups: Vec<Option<&str>> = groups.collect();
    let mut template = String::new();
    let mut rest = java.chars().peekable();
    while let Some(c) = rest.next() {
        match (c, rest.peek().copied()) {
            ('$', Some('{')) => {
                let name: String = rest.by_ref().skip(1).take_while(|c| *c != '}').collect();
                if !groups.contains(&Some(&name))
                    && !name
                        .parse()
                        .is_ok_and(|number: usize| number < groups.len())
                {
                    return Err(format!(
                        "the replacement names the group `{name}`, which the pattern lacks"
                    ));
                }
                template.push_str(&format!("${{{name}}}"));
            }
            ('$', Some(first @ '0'..='9')) => {
                // As in Java, a further digit counts only if there is such a group.
                let digit = |c: &char| c.to_digit(10).map(|digit| digit as usize);
                let mut number = rest.next().as_ref().and_then(digit).unwrap_or(0);
                while let Some(longer) = rest
                    .peek()
                    .and_then(digit)
                    .map(|d| number * 10 + d)
                    .filter(|n| *n < groups.len())
                {
                    number = longer;
                    _ = rest.next();
                }
                if number >= groups.len() {
                    return Err(format!(
                        "the replacement names group {first}, which the pattern lacks; a dollar sign is \\$"
                    ));
                }
                template.push_str(&format!("${{{number}}}"));
            }
            _ => match if c == '\\' {
                rest.next().unwrap_or(c)
            } else {
                c
            } {
                '$' => template.push_str("$$"),
                literal => template.push(literal),
            },
        }
    }
    Ok(template)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_end_where_java_ends_them() {
        let template = |java| replacement_template(java, [None, Some("a")].into_iter());
        assert_eq!(template("$1x$10\\$1${a}$").unwrap(), "${1}x${1}0$$1${a}$$");
        assert!(template("$2").is_err() && template("${b}").is_err());
    }
}
