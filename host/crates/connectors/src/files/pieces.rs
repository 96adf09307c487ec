//! Files cut into pieces that other processes read, just as the one that looked at them all would.

use std::ops::Range;
use std::sync::Arc;

use airlock_dataflow::{Context, Pushdown, Result};
use airlock_formats::{CHUNK_BYTES, Format, Member, Options, Table};
use airlock_pipeline::Access;
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use super::extent::Extent;
use super::hive::Partitions;
use super::records::is_packed;
use super::source::{Content, FileSource};
use crate::{Division, FoundFile, SentSchema, Storage};

/// A larger file is cut, if it can be.
const PIECE_BYTES: u64 = 16 << 20;
/// Each piece of a text has to find the records before its own.
const MOST_TEXT_PIECES: u64 = 8;

#[derive(Serialize, Deserialize)]
struct Common {
    format: String,
    schema: SentSchema,
    stored: SentSchema,
    spellings: Option<Json>,
}

#[derive(Serialize, Deserialize)]
struct Piece {
    address: String,
    size: u64,
    partitions: Vec<(String, Option<String>)>,
    part: Range<usize>,
    #[serde(default)]
    members: Vec<Member>,
}

impl FileSource {
    /// How many chunks or row groups `file` has, about, and into how many pieces it is cut.
    async fn extent(&self, file: &FoundFile) -> Result<(u64, u64)> {
        let wanted = file.size.div_ceil(PIECE_BYTES);
        let is_at_hand = file.location.on_disk().is_some() && !is_packed(file);
        Ok(match self.format {
            Format::Parquet if wanted > 1 => {
                let groups = super::parquet_scan::footer(file)
                    .await
                    .at(&file.location)?
                    .metadata()
                    .num_row_groups() as u64;
                (groups, wanted.min(groups))
            }
            Format::Csv | Format::Json if is_at_hand => {
                (file.size / CHUNK_BYTES as u64, wanted.min(MOST_TEXT_PIECES))
            }
            _ => (1, 1),
        })
    }

    /// That of no files.
    pub fn empty_division(schema: &SchemaRef) -> Division {
        let stored = SentSchema(Arc::clone(schema));
        let schema = SentSchema(Arc::clone(schema));
        Division {
            common: json!(Common {
                format: String::new(),
                schema,
                stored,
                spellings: None
            }),
            pieces: Vec::new(),
        }
    }

    /// The files that can have rows for `pushdown`, in pieces, for a source that was planned to
    /// have `schema`.
    pub async fn divide(&self, pushdown: &Pushdown, schema: &SchemaRef) -> Result<Division> {
        let mut pieces = Vec::new();
        for file in self
            .partitions
            .prune(self.files.len(), &pushdown.filters)
            .into_iter()
            .map(|number| &self.files[number])
        {
            let (units, count) = self.extent(file).await?;
            let start = |index: u64| {
                if index < count {
                    (units * index / count) as usize
                } else {
                    usize::MAX
                }
            };
            for index in 0..count {
                let address = file.location.address();
                let partitions = file.partitions.clone();
                let part = start(index)..start(index + 1);
                pieces.push((
                    json!(Piece {
                        address,
                        size: file.size,
                        partitions,
                        part,
                        members: file.members.clone(),
                    }),
                    file.size / count,
                ));
            }
        }
        let spellings = if let Content::Records(table) = &self.content {
            Some(table.to_json())
        } else {
            None
        };
        let schema = SentSchema(Arc::clone(schema));
        let stored = SentSchema(Arc::clone(&self.stored));
        Ok(Division {
            common: json!(Common {
                format: self.format.name().into(),
                schema,
                stored,
                spellings
            }),
            pieces,
        })
    }

    /// Some pieces of a division, and the columns of the whole. `options` are as the divided
    /// source's.
    pub fn of_pieces(
        storage: &Storage,
        common: &Json,
        pieces: &[Json],
        options: impl FnOnce(Format) -> Option<Options>,
    ) -> Result<(Self, SchemaRef)> {
        let Common {
            format,
            schema,
            stored,
            spellings,
        } = Common::deserialize(common).at("a task")?;
        let format = Format::ALL
            .iter()
            .find(|(name, _)| *name == format)
            .map(|(_, format)| *format);
        let mut options = format.and_then(options).unwrap_or_default();
        let format = format.unwrap_or(Format::Parquet);
        let file = |piece: &Json| {
            let Piece {
                address,
                size,
                partitions,
                part,
                members,
            } = Piece::deserialize(piece).at("a task")?;
            let mut location = storage.locate(&address, Access::Read)?;
            if let Some(member) = members.first() {
                location = location.shown_with(&member.name);
            }
            Ok(FoundFile {
                location: location.pinned(size),
                size,
                modified: std::time::UNIX_EPOCH,
                partitions,
                part,
                members,
            })
        };
        let files = Arc::new(pieces.iter().map(file).collect::<Result<Vec<_>>>()?);
        let whole = airlock_contract::Contract {
            fields: schema.0.fields().clone(),
            ..Default::default()
        };
        let partitions = Arc::new(Partitions::new(
            &files,
            &stored.0,
            &whole,
            &options.spelling,
        )?);
        options.declared.fields = options
            .declared
            .fields
            .iter()
            .filter(|field| stored.0.fields().find(field.name()).is_some())
            .cloned()
            .collect();
        let table = spellings.map(|json| Table::from_json(&json, &stored.0, &options));
        let extent = Extent::new(None, files.len());
        let content = table.map_or(Content::Columns, |table| Content::Records(Arc::new(table)));
        Ok((
            Self {
                files,
                format,
                options: Arc::new(options),
                content,
                stored: stored.0,
                partitions,
                extent,
                set_aside: None,
                sample: None,
            },
            schema.0,
        ))
    }
}
