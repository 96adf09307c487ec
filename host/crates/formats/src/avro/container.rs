//! An Avro container file: a header, and blocks of records that each end with the file's marker.

use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use arrow_avro::compression::CompressionCodec;
use arrow_avro::reader::read_header_info;

use super::AvroDecoder;
use crate::{CHUNK_BYTES, Error};

/// Bytes of the header or of one block, packed or not.
const LARGEST_BLOCK: u64 = 256 << 20;

/// The blocks of a file, some at a time.
pub struct AvroFile {
    bytes: BufReader<Box<dyn Read + Send>>,
    decoder: Arc<AvroDecoder>,
    codec: Option<CompressionCodec>,
    marker: [u8; 16],
    blocks_read: u64,
}

struct Block {
    /// From 1.
    number: u64,
    records: u64,
    packed: Vec<u8>,
}

/// Some blocks of a file, not yet unpacked.
pub struct AvroBlocks {
    decoder: Arc<AvroDecoder>,
    codec: Option<CompressionCodec>,
    blocks: Vec<Block>,
}

fn in_block(number: u64, message: impl std::fmt::Display) -> Error {
    Error::new(format!("block {number}: {message}"))
}

fn too_large() -> Error {
    Error::new("it has more than 256MiB; write the file with smaller blocks")
}

impl AvroFile {
    /// Reads the header.
    pub fn open(bytes: Box<dyn Read + Send>) -> Result<Self, Error> {
        let mut bytes = BufReader::new(bytes);
        if !bytes.fill_buf()?.starts_with(b"Obj\x01") {
            return Err(Error::new("it is not an Avro container file"));
        }
        let damaged = |error| Error::new(format!("its Avro header cannot be read: {error}"));
        let header = read_header_info(bytes.by_ref().take(LARGEST_BLOCK)).map_err(damaged)?;
        let schema = header.writer_schema().map_err(damaged)?;
        Ok(Self {
            bytes,
            decoder: Arc::new(AvroDecoder::new(&schema.json_string, None)?),
            codec: header.compression().map_err(damaged)?,
            marker: header.sync(),
            blocks_read: 0,
        })
    }

    /// Its columns.
    pub fn schema(&self) -> SchemaRef {
        self.decoder.schema()
    }

    /// The next blocks; none at the end.
    pub fn next_blocks(&mut self) -> Result<Option<AvroBlocks>, Error> {
        let mut blocks = Vec::new();
        let mut size = 0;
        // Packed blocks grow, so fewer bytes than a chunk of text's are enough.
        while size < CHUNK_BYTES / 4 && !self.bytes.fill_buf()?.is_empty() {
            self.blocks_read += 1;
            let block = self.block().map_err(|error| match error {
                Error::Io(error) if error.kind() != std::io::ErrorKind::UnexpectedEof => {
                    Error::Io(error)
                }
                Error::Io(_) => in_block(self.blocks_read, "the file is cut short"),
                other => in_block(self.blocks_read, other),
            })?;
            size += block.packed.len() + size_of::<Block>();
            blocks.push(block);
        }
        Ok((!blocks.is_empty()).then(|| AvroBlocks {
            decoder: Arc::clone(&self.decoder),
            codec: self.codec,
            blocks,
        }))
    }

    fn block(&mut self) -> Result<Block, Error> {
        let records = self.count()?;
        let size = self.count()?;
        if size > LARGEST_BLOCK {
            return Err(too_large());
        }
        let mut packed = Vec::new();
        self.bytes.by_ref().take(size).read_to_end(&mut packed)?;
        let mut marker = [0; 16];
        self.bytes.read_exact(&mut marker)?;
        if marker != self.marker {
            return Err(Error::new(
                "it does not end with the file's marker, so the file is damaged",
            ));
        }
        Ok(Block {
            number: self.blocks_read,
            records,
            packed,
        })
    }

    /// A `long` that must not be negative: seven bits a byte, with the sign in the lowest.
    fn count(&mut self) -> Result<u64, Error> {
        let mut bits = 0;
        for shift in (0..63).step_by(7) {
            let mut byte = [0];
            self.bytes.read_exact(&mut byte)?;
            bits |= u64::from(byte[0] & 0x7f) << shift;
            if byte[0] < 0x80 && bits & 1 == 0 {
                return Ok(bits >> 1);
            } else if byte[0] < 0x80 {
                break;
            }
        }
        Err(Error::new("its size is impossible, so the file is damaged"))
    }
}

impl AvroBlocks {
    /// Their records, in batches of about the size of a chunk.
    pub fn batches(self: Arc<Self>) -> impl Iterator<Item = Result<RecordBatch, Error>> + Send {
        let mut next = 0;
        std::iter::from_fn(move || (next < self.blocks.len()).then(|| self.batch_from(&mut next)))
    }

    fn batch_from(&self, next: &mut usize) -> Result<RecordBatch, Error> {
        let mut batches = Vec::new();
        let mut size = 0;
        while let Some(block) = self.blocks.get(*next).filter(|_| size < CHUNK_BYTES) {
            *next += 1;
            let located = |error| in_block(block.number, error);
            let bytes = unpack(self.codec, &block.packed).map_err(located)?;
            size += bytes.len();
            batches.push(
                self.decoder
                    .decode_block(&bytes, block.records)
                    .map_err(located)?,
            );
        }
        Ok(concat_batches(&self.decoder.schema(), &batches)?)
    }
}

fn unpack(codec: Option<CompressionCodec>, packed: &[u8]) -> Result<Vec<u8>, Error> {
    let unpacker: Box<dyn Read + '_> = match codec {
        None => Box::new(packed),
        Some(CompressionCodec::Deflate) => Box::new(flate2::bufread::DeflateDecoder::new(packed)),
        Some(CompressionCodec::ZStandard) => Box::new(zstd::Decoder::with_buffer(packed)?),
        Some(CompressionCodec::Bzip2) => Box::new(bzip2::bufread::BzDecoder::new(packed)),
        Some(CompressionCodec::Xz) => Box::new(liblzma::bufread::XzDecoder::new(packed)),
        Some(CompressionCodec::Snappy) => return unpack_snappy(packed),
    };
    let mut bytes = Vec::new();
    if unpacker.take(LARGEST_BLOCK + 1).read_to_end(&mut bytes)? as u64 > LARGEST_BLOCK {
        return Err(too_large());
    }
    Ok(bytes)
}

/// The checksum of the unpacked bytes follows the packed ones.
fn unpack_snappy(block: &[u8]) -> Result<Vec<u8>, Error> {
    let (packed, checksum) = block
        .split_last_chunk()
        .ok_or_else(|| Error::new("it has no checksum"))?;
    if snap::raw::decompress_len(packed).map_err(Error::new)? as u64 > LARGEST_BLOCK {
        return Err(too_large());
    }
    let bytes = snap::raw::Decoder::new()
        .decompress_vec(packed)
        .map_err(Error::new)?;
    if crc32fast::hash(&bytes) != u32::from_be_bytes(*checksum) {
        return Err(Error::new("its checksum is wrong, so the file is damaged"));
    }
    Ok(bytes)
}
