use std::path::Path;

use crate::Exit;

/// `quickstart/` links to the files of `pipelines/quickstart`, so that they are in the crate's
/// package.
const FILES: [(&str, &str); 4] = [
    (
        "pipeline.conf",
        include_str!("../../quickstart/pipeline.conf"),
    ),
    (
        "data/orders.txt",
        include_str!("../../quickstart/orders.txt"),
    ),
    (
        "data/products.csv",
        include_str!("../../quickstart/products.csv"),
    ),
    (".gitignore", ".airlock/\nout/\nwarehouse/\n"),
];

pub(super) fn init(folder: &Path) -> Result<(), Exit> {
    airlock_authoring::write_new_files(
        folder,
        FILES.map(|(name, text)| (name.to_owned(), text.to_owned())),
    )?;
    tracing::info!(
        "wrote a pipeline and its data; next:\n  host run {}",
        folder.join("pipeline.conf").display()
    );
    Ok(())
}
