//! The keys that name a table.

use airlock_hocon::{Keys, Origin};
use airlock_pipeline::{Access, Located};
use airlock_step::{Request, TablePlace};

/// The table that `name_key` or `location` names, and where that was written. An Iceberg table to
/// be written may have both; its `location` is then left to the caller.
pub(crate) fn locate(
    request: &Request<'_>,
    keys: &mut Keys<'_>,
    name_key: &str,
    access: Access,
) -> Option<(TablePlace, Origin)> {
    let is_iceberg = keys.optional("table_type", |value| {
        value.choice(&[("delta", false), ("iceberg", true)])
    });
    let name = keys.optional(name_key, Located::string);
    let path = keys.optional("location", Located::string);
    let is_iceberg = is_iceberg.or(keys.value().get("table_type").is_none().then_some(false))?;
    let delta = |location| TablePlace {
        location,
        iceberg: None,
    };
    let place = match (&name, &path) {
        (Some(name), _) if is_iceberg && (path.is_none() || access == Access::Write) => request
            .keep(
                request
                    .tables()
                    .locate(&name.value, access)
                    .and_then(|_| TablePlace::iceberg(request, &name.value, access)),
                &name.origin,
            )?,
        (Some(_), Some(path)) => {
            return request.refuse(path.fault(format!(
                "`location` and `{name_key}` both name the table; keep one"
            )));
        }
        (None, Some(path))
            if is_iceberg && access == Access::Read && path.value.ends_with(".metadata.json") =>
        {
            let file = if path.value.contains('/') {
                path.value.clone()
            } else {
                format!("./{}", path.value)
            };
            request.keep(TablePlace::iceberg(request, &file, access), &path.origin)?
        }
        (None, Some(path)) if is_iceberg => {
            let message = format!(
                "an Iceberg table is found by `{name_key}`, or read from a `location` that ends in .metadata.json"
            );
            return request.refuse(path.fault(message));
        }
        (None, Some(path)) => delta(request.locate(path, access)?),
        (Some(name), None) => {
            delta(request.keep(request.tables().locate(&name.value, access), &name.origin)?)
        }
        (None, None) => return keys.need(name_key).and(None),
    };
    request.note_dataset(place.location.url());
    // An Iceberg table that has both is noted at its `location`, by the caller.
    if name.is_none() || path.is_none() {
        request.note_location(&place.location);
    }
    if let Some(name) = &name {
        request.note_table(&name.value);
    }
    Some((place, name.or(path)?.origin))
}
