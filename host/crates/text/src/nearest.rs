/// The candidate that `name` most likely misspells, if any is close.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    /// Comparing takes the product of two lengths.
    const LONGEST: usize = 200;
    if name.len() > LONGEST {
        return None;
    }
    let name = name.to_lowercase();
    let short = candidates.into_iter().filter(|c| c.len() <= LONGEST);
    let close = short.filter_map(|c| Some((edits_if_close(&name, &c.to_lowercase())?, c)));
    let (_, nearest) = close.min_by_key(|(edits, _)| *edits)?;
    Some(nearest)
}

/// Two names are close if a third of the letters differ at most, or if one holds the other.
fn edits_if_close(name: &str, candidate: &str) -> Option<usize> {
    let allowed = (name.chars().count() / 3).max(1);
    let edits = strsim::osa_distance(name, candidate);
    let are_telling = name.len().min(candidate.len()) > 3;
    let is_contained = are_telling && (candidate.contains(name) || name.contains(candidate));
    (edits <= allowed || is_contained).then_some(edits)
}

/// Advice for an unknown `name`: the nearest candidate, or else the choices.
pub fn did_you_mean<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 30;
    let mut seen = std::collections::HashSet::new();
    let candidates: Vec<&str> = candidates
        .into_iter()
        .filter(|candidate| seen.insert(*candidate))
        .collect();
    match nearest(name, candidates.iter().copied()) {
        Some(found) => format!("did you mean `{found}`?"),
        None if candidates.is_empty() => "there are none to choose from".into(),
        None if candidates.len() > LISTED => {
            format!("choose from: {}, …", candidates[..LISTED].join(", "))
        }
        None => format!("choose from: {}", candidates.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suggests_only_what_is_close() {
        assert_eq!(
            nearest("depend_on", ["name", "depends_on"]),
            Some("depends_on")
        );
        assert_eq!(nearest("EMAIL", ["email"]), Some("email"));
        assert_eq!(did_you_mean("zzz", ["a", "b", "a"]), "choose from: a, b");
    }
}
