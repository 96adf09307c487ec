use airlock_dataflow::{Context, Failure, Result};
use airlock_pipeline::Catalog;

use crate::Location;

/// The parts of a table's name, with a first one that names a route replaced.
pub fn table_name(catalog: &Catalog, name: &str) -> Result<Vec<String>> {
    let routed = match name
        .split_once('.')
        .and_then(|(first, rest)| Some((catalog.routes.get(first)?, rest)))
    {
        Some((route, rest)) => format!("{route}.{rest}"),
        None => name.to_owned(),
    };
    let parts: Vec<&str> = routed
        .split('.')
        .map(|part| part.trim_matches('`'))
        .collect();
    let odd = |part: &&str| {
        part.is_empty()
            || part.starts_with("_delta_log")
            || part.contains(|c: char| c.is_control() || "/\\:".contains(c))
    };
    if parts.iter().any(odd) {
        let name = airlock_text::quoted(&routed);
        return Err(Failure::new(format!(
            "{name} is not a table name such as sales.orders; a path or URL belongs in `location`"
        )));
    }
    Ok(parts.into_iter().map(str::to_owned).collect())
}

/// Of a table's name in SQL.
const MOST_PARTS: usize = 3;

/// The names of the Delta tables in `warehouse`. Partitions and hidden folders are not searched.
pub async fn table_names(warehouse: &Location) -> Result<Vec<String>> {
    let mut names = Vec::new();
    let mut waiting = vec![Vec::<String>::new()];
    while let Some(parts) = waiting.pop() {
        let folder = parts
            .iter()
            .try_fold(warehouse.clone(), |folder, part| folder.join(part))?;
        let listing = folder
            .store()
            .list_with_delimiter(Some(folder.path()))
            .await
            .at(&folder)?;
        for name in listing
            .common_prefixes
            .iter()
            .filter_map(|prefix| prefix.filename())
        {
            if name == "_delta_log" && !parts.is_empty() {
                names.push(parts.join("."));
            } else if !name.contains(['.', '='])
                && !name.starts_with('_')
                && parts.len() < MOST_PARTS
            {
                waiting.push([&parts[..], &[name.to_owned()]].concat());
            }
        }
    }
    Ok(names)
}

/// Where the Delta table called `name` lives: `a.b.c` at `<warehouse>/a/b/c`.
pub fn table_path(catalog: &Catalog, name: &str) -> Result<String> {
    Ok(format!(
        "{}/{}",
        catalog.warehouse.trim_end_matches('/'),
        table_name(catalog, name)?.join("/")
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_routed_and_stay_in_the_warehouse() {
        let mut catalog = Catalog::at("s3://lake/");
        catalog.routes.insert("output".into(), "dev.wos".into());
        assert_eq!(
            table_path(&catalog, "output.t").unwrap(),
            "s3://lake/dev/wos/t"
        );
        assert_eq!(
            table_path(&catalog, "raw.output").unwrap(),
            "s3://lake/raw/output"
        );
        assert!(
            ["..", "a..b", "a./etc", "", "t._delta_log"]
                .iter()
                .all(|name| table_path(&catalog, name).is_err())
        );
    }
}
