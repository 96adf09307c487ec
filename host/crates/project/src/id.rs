use std::ops::{Index, IndexMut};

use airlock_pipeline::Pipeline;

/// One of a pipeline's components. Ids are ordered as the file lists the components.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ComponentId(usize);

impl ComponentId {
    /// That of the component at `index` in the file's `components`.
    pub fn at(index: usize) -> Self {
        Self(index)
    }

    /// Its place in the file's `components`, and in a report's.
    pub fn index(self) -> usize {
        self.0
    }

    /// Those of all components of `pipeline`.
    pub fn all(pipeline: &Pipeline) -> impl Iterator<Item = Self> + Clone + use<> {
        (0..pipeline.components.len()).map(Self)
    }
}

/// A value for each of a pipeline's components.
#[derive(Clone, Debug)]
pub struct PerComponent<T>(Vec<T>);

impl<T> PerComponent<T> {
    /// What `value` gives for each component of `pipeline`.
    pub fn new(pipeline: &Pipeline, value: impl FnMut(ComponentId) -> T) -> Self {
        Self(ComponentId::all(pipeline).map(value).collect())
    }
}

impl<T> Index<ComponentId> for PerComponent<T> {
    type Output = T;

    fn index(&self, id: ComponentId) -> &T {
        &self.0[id.0]
    }
}

impl<T> IndexMut<ComponentId> for PerComponent<T> {
    fn index_mut(&mut self, id: ComponentId) -> &mut T {
        &mut self.0[id.0]
    }
}
