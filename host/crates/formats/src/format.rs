/// A kind of file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Delimited text.
    Csv,
    /// JSON Lines, a JSON array, or one JSON document.
    Json,
    /// Parquet.
    Parquet,
    /// Arrow IPC, as a file or a stream.
    Arrow,
    /// GeoJSON.
    GeoJson,
    /// An ESRI Shapefile.
    Shapefile,
    /// An OGC GeoPackage.
    GeoPackage,
    /// A workbook of Excel or OpenDocument.
    Excel,
    /// An Avro container file.
    Avro,
}

/// How a text file is packed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// gzip.
    Gzip,
    /// Zstandard.
    Zstd,
}

impl Compression {
    /// The compression that a file's name shows, and the name without it.
    pub fn of(name: &str) -> (Option<Self>, &str) {
        match name
            .rsplit_once('.')
            .map(|(stem, extension)| (stem, extension.to_ascii_lowercase()))
        {
            Some((stem, extension)) if extension == "gz" || extension == "gzip" => {
                (Some(Self::Gzip), stem)
            }
            Some((stem, extension)) if extension == "zst" || extension == "zstd" => {
                (Some(Self::Zstd), stem)
            }
            _ => (None, name),
        }
    }
}

impl Format {
    /// Each format with its name in `format`.
    pub const ALL: &'static [(&'static str, Self)] = &[
        ("csv", Self::Csv),
        ("json", Self::Json),
        ("parquet", Self::Parquet),
        ("arrow", Self::Arrow),
        ("geojson", Self::GeoJson),
        ("shapefile", Self::Shapefile),
        ("geopackage", Self::GeoPackage),
        ("excel", Self::Excel),
        ("avro", Self::Avro),
    ];

    /// Its name in `format`.
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }

    /// Whether one record can be broken while the others are sound.
    pub fn has_separate_records(self) -> bool {
        matches!(self, Self::Csv | Self::Json | Self::GeoJson | Self::Excel)
    }

    /// The format that a file's extension shows.
    pub fn of(name: &str) -> Option<Self> {
        Some(
            match Compression::of(name)
                .1
                .rsplit_once('.')?
                .1
                .to_ascii_lowercase()
                .as_str()
            {
                "csv" | "tsv" | "tab" | "psv" => Self::Csv,
                "json" | "jsonl" | "ndjson" => Self::Json,
                "parquet" | "pq" => Self::Parquet,
                "arrow" | "arrows" | "feather" | "ipc" | "stream" => Self::Arrow,
                "geojson" | "geojsonl" => Self::GeoJson,
                "shp" => Self::Shapefile,
                "gpkg" => Self::GeoPackage,
                "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => Self::Excel,
                "avro" => Self::Avro,
                _ => return None,
            },
        )
    }
}
