//! Writes what a client with the master key can upload: well-formed files that say anything.

use seqbak::internal::{
    ChunkEntry, ChunkId, ChunkKind, Compression, Delta, FileKind, FrameContents, FrameEncoder,
    FrameEntry, History, Keys, PackKind, Purpose, Repository, SALT_LEN, Snapshot, SnapshotFile,
    SplitMix, Table, content_name, record,
};

use super::World;

/// What a frame holds for a chunk, and what the table says of it.
#[derive(Clone)]
pub struct ForgedPiece {
    pub chunk: ChunkEntry,
    pub bytes: Vec<u8>,
    pub bases: Vec<ChunkId>,
}

impl ForgedPiece {
    pub fn whole(id: ChunkId, bytes: Vec<u8>) -> Self {
        Self { chunk: ChunkEntry { id, len: bytes.len() as u32 }, bytes, bases: Vec::new() }
    }

    /// A delta that names `base`, copies nothing from it, and gives `bytes`.
    pub fn delta(id: ChunkId, bytes: &[u8], base: ChunkId) -> Self {
        let chunk = ChunkEntry { id, len: bytes.len() as u32 };
        Self { chunk, bytes: Delta::encode(bytes, &[base], &[]), bases: vec![base] }
    }
}

#[derive(Clone, Default)]
pub struct ForgedFrame {
    pub pieces: Vec<ForgedPiece>,
    pub has_unknown_codec: bool,
}

impl ForgedFrame {
    pub fn of(pieces: Vec<ForgedPiece>) -> Self {
        Self { pieces, has_unknown_codec: false }
    }
}

/// Adds files to the unencrypted `repo` of a world.
pub struct Forger<'a> {
    world: &'a World,
    pub repository: Repository,
    pub keys: Keys,
    random: SplitMix,
}

impl<'a> Forger<'a> {
    pub fn new(world: &'a World, seed: u64) -> Self {
        let repository = world.open();
        let keys = Keys::new(None, repository.config().hash);
        Self { world, repository, keys, random: SplitMix(seed) }
    }

    pub fn snapshots(&self) -> Vec<SnapshotFile> {
        History::load(&self.repository).unwrap().snapshots
    }

    pub fn data_id(&self, bytes: &[u8]) -> ChunkId {
        self.keys.chunk_id(ChunkKind::Data, bytes)
    }

    /// Stores bytes under their right name, as `serve` would allow, and returns that name.
    pub fn upload(&self, kind: FileKind, bytes: &[u8]) -> String {
        let name = hex::encode(content_name(bytes));
        self.world.write(format!("repo/{}", kind.path(&name)), bytes);
        name
    }

    pub fn snapshot(&self, snapshot: &Snapshot) -> String {
        let record = record::encode(snapshot).unwrap();
        let file = self.keys.seal_file(Purpose::Snapshot, &record).unwrap();
        self.upload(FileKind::Snapshot, &file)
    }

    pub fn pack(&mut self, kind: PackKind, frames: &[ForgedFrame]) -> String {
        let salt: [u8; SALT_LEN] = self.random.bytes(SALT_LEN).try_into().unwrap();
        let sealer = self.keys.sealer(&salt);
        let seal = |purpose, position: usize, mut bytes: Vec<u8>| {
            let tag = sealer.seal(purpose, position as u64, &mut bytes).unwrap();
            [&bytes[..], &tag].concat()
        };
        let purpose = match kind {
            PackKind::Data => Purpose::DataFrame,
            PackKind::Tree => Purpose::TreeFrame,
            PackKind::Delta => Purpose::DeltaFrame,
        };
        let mut pack = salt.to_vec();
        let mut table = Table { kind, frames: Vec::new() };
        for frame in frames {
            let mut contents = FrameContents::default();
            let mut data = Vec::new();
            for piece in &frame.pieces {
                contents.push(piece.chunk, piece.bytes.len() as u32, &piece.bases);
                data.extend(&piece.bytes);
            }
            let mut encoded = Vec::new();
            let mut encoder = FrameEncoder::new(Compression::Off).unwrap();
            encoder.encode(contents.piece_lens().collect(), &data, &mut encoded).unwrap();
            if frame.has_unknown_codec {
                encoded[1] = 9;
            }
            let sealed = seal(purpose, pack.len(), encoded);
            table.frames.push(FrameEntry { stored_len: 4 + sealed.len() as u32, contents });
            pack.extend([&(sealed.len() as u32).to_le_bytes()[..], &sealed].concat());
        }
        let mut encoded = Vec::new();
        table.encode_into(&mut encoded).unwrap();
        let sealed = seal(Purpose::Table, pack.len(), encoded);
        pack.extend([&sealed[..], &salt, &(sealed.len() as u32).to_le_bytes(), b"SQBP"].concat());
        self.upload(FileKind::Pack, &pack)
    }
}
