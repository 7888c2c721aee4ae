//! Tells a compressed file by its first bytes.

/// A smaller file is not worth the user's attention.
const SMALLEST_NOTED: u64 = 4 << 20;

pub(super) const GZIP_MAGIC: &[u8] = b"\x1f\x8b\x08";
pub(super) const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
pub(super) const PG_DUMP_MAGIC: &[u8] = b"PGDMP";

/// The ways in which a file may be compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compressed {
    Gzip,
    Zip,
    Zstd,
    Xz,
    Bzip2,
    Lz4,
    /// The custom format of `pg_dump`, with zlib or with another method.
    PgDump {
        uses_zlib: bool,
    },
}

/// Whether a file of this `size` is large, and was stored with hardly any deduplication.
pub fn is_stored_anew(size: u64, new_bytes: u64) -> bool {
    size >= SMALLEST_NOTED && new_bytes >= size / 10 * 9
}

impl Compressed {
    /// How a file that begins with `head` is compressed, if it is.
    pub fn of(head: &[u8]) -> Option<Self> {
        let signatures: [(&[u8], Self); 7] = [
            (GZIP_MAGIC, Self::Gzip),
            (ZIP_MAGIC, Self::Zip),
            (b"\x28\xb5\x2f\xfd", Self::Zstd),
            // The frame with which pzstd begins.
            (b"\x50\x2a\x4d\x18", Self::Zstd),
            (b"\xfd7zXZ\0", Self::Xz),
            (b"BZh", Self::Bzip2),
            (b"\x04\x22\x4d\x18", Self::Lz4),
        ];
        let found = signatures.into_iter().find(|(magic, _)| head.starts_with(magic));
        found.map(|(_, kind)| kind).or_else(|| Self::of_pg_dump(head))
    }

    fn of_pg_dump(head: &[u8]) -> Option<Self> {
        let fields = head.strip_prefix(PG_DUMP_MAGIC)?.first_chunk()?;
        let [_major, minor, _revision, _int_size, _offset_size, _format, first, second] = *fields;
        // Up to PostgreSQL 15 there is zlib's level, after a sign. Since then there is a method.
        let method = if minor < 15 { u8::from(second != 0) } else { first };
        (method != 0).then_some(Self::PgDump { uses_zlib: method == 1 })
    }

    pub fn can_be_unpacked(self) -> bool {
        matches!(self, Self::Gzip | Self::Zip | Self::PgDump { uses_zlib: true })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zip => "zip",
            Self::Zstd => "zstd",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
            Self::Lz4 => "lz4",
            Self::PgDump { .. } => "pg_dump",
        }
    }
}
