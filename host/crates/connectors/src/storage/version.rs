//! An object is read in many requests, and so is a local file by a Wasm source. Their answers must
//! all be of one version of it, or a row could have columns of two.

use std::sync::OnceLock;

use airlock_dataflow::{Failure, Result};
use object_store::ObjectMeta;

pub(crate) fn changed_meanwhile() -> Failure {
    Failure::new("it changed while the run was reading it; run again once its writer has finished")
}

#[derive(Debug)]
pub(super) struct Version {
    /// As it was listed.
    size: u64,
    /// That of the first answer. Some stores spell it otherwise in a listing. A local file's is
    /// made of its inode, time and size.
    e_tag: OnceLock<Option<String>>,
}

impl Version {
    pub(super) fn of_size(size: u64) -> Self {
        Self {
            size,
            e_tag: OnceLock::new(),
        }
    }

    /// Fails unless an `answer` is of this version.
    pub(super) fn check(&self, answer: &ObjectMeta) -> Result<()> {
        let first_tag = self.e_tag.get_or_init(|| answer.e_tag.clone());
        if answer.size == self.size && answer.e_tag == *first_tag {
            Ok(())
        } else {
            Err(changed_meanwhile())
        }
    }
}
