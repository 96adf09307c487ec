/// Why a feature of a Shapefile or a GeoPackage cannot be read. The caller adds which feature.
#[derive(Debug, thiserror::Error)]
pub(super) enum FeatureError {
    #[error("its text is not in the assumed encoding; set the option `encoding`")]
    Encoding,
    #[error("a text is not UTF-8")]
    NotUtf8,
    #[error("its .dbf is cut short")]
    AttributesCutShort,
    #[error("its .dbf has fields wider than its records")]
    FieldsTooWide,
    #[error("the attribute `{name}` has the dBASE type {kind:?}, which Shapefiles lack")]
    AttributeType { name: String, kind: char },
    #[error("the .shp has fewer shapes than the .dbf has records")]
    MissingShape,
    #[error("its shape is cut short, or larger than 256MiB")]
    ShapeCutShort,
    #[error("its shape is damaged")]
    DamagedShape,
    #[error("a multipatch has no form in WKT")]
    Multipatch,
    #[error("its geometry is damaged, or has curves, which are not supported")]
    UnreadableGeometry,
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Shapefile(#[from] ::shapefile::Error),
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
}
