//! What contracts and tables expect of columns whose types a source infers.
//!
//! A plan that is refused for such a column is made once more, with its source told of the type.

use airlock_pipeline::ModuleName;
use airlock_project::{ComponentId, PerComponent, Project};
use arrow::datatypes::{FieldRef, Fields, Schema};

/// A column that came to a component in another type than it needs.
pub(crate) struct Misfit {
    component: ComponentId,
    arrived: FieldRef,
    expected: FieldRef,
}

pub(crate) fn misfits(component: ComponentId, arrived: &Schema, expected: &Fields) -> Vec<Misfit> {
    let pairs = expected.iter().filter_map(|expected| {
        let (_, arrived) = arrived.fields().find(expected.name())?;
        let fits = airlock_contract::fits(arrived.data_type(), expected.data_type());
        (!fits).then(|| Misfit {
            component,
            arrived: FieldRef::clone(arrived),
            expected: FieldRef::clone(expected),
        })
    });
    pairs.collect()
}

/// For each file source, the expected types of its columns that arrived unchanged in `misfits`.
/// None if there are no such.
pub(crate) fn expectations<'a>(
    project: &Project,
    misfits: &[Misfit],
    sources: impl Iterator<Item = (ComponentId, &'a Schema)>,
) -> Option<PerComponent<Fields>> {
    let mut all = PerComponent::new(&project.pipeline, |_| Fields::empty());
    let mut has_any = false;
    for (id, schema) in sources {
        if !matches!(&project.component(id).module.value, ModuleName::Builtin(name) if name == "read_file")
        {
            continue;
        }
        let own = misfits.iter().filter(|misfit| {
            let field = schema.field_with_name(misfit.arrived.name());
            let is_same = field.is_ok_and(|field| field.data_type() == misfit.arrived.data_type());
            is_same && project.graph.before(misfit.component).contains(&id)
        });
        all[id] = own
            .map(|misfit| FieldRef::clone(&misfit.expected))
            .collect();
        has_any |= !all[id].is_empty();
    }
    has_any.then_some(all)
}
