/// The candidate that `name` most likely misspells, if any is close.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST: usize = 200;
    if name.len() > LONGEST {
        return None;
    }
    let name = name.to_lowercase();
    let allowed = (name.chars().count() / 3).max(1);
    let distance = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let edits = strsim::osa_distance(&name, &candidate);
        let contained = name.len().min(candidate.len()) > 3
            && (candidate.contains(&name) || name.contains(&candidate));
        (edits <= allowed || contained).then_some(edits)
    };
    let close = candidates
        .into_iter()
        .filter(|c| c.len() <= LONGEST)
        .filter_map(|c| Some((distance(c)?, c)));
    close
        .min_by_key(|(edits, _)| *edits)
        .map(|(_, candidate)| candidate)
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
