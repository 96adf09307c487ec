//! Items of the first release that have a successor.

use crate::Format;

impl Format {
    /// The first release's formats. Its length is part of its type, so it gains none.
    #[deprecated(note = "use `Format::ALL`, which has the newer formats too")]
    pub const NAMED: [(&'static str, Self); 7] = *Self::ALL.first_chunk().unwrap();
}
