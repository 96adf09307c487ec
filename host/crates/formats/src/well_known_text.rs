//! Geometries as WKT.

pub(crate) const GEOMETRY: &str = "geometry";

/// `(a, b, …)`, or `EMPTY`.
pub(crate) fn group(parts: impl IntoIterator<Item = String>) -> String {
    let parts: Vec<String> = parts.into_iter().collect();
    if parts.is_empty() {
        "EMPTY".into()
    } else {
        format!("({})", parts.join(", "))
    }
}
