//! The lies that a client with the master key can tell about the snapshots before it.

use seqbak::internal::{
    Body, ChunkId, ChunkKind, Content, Entry, Extent, FileContent, FrameKey, Node, PackKind,
    Repository, Snapshot, SnapshotFile, SplitMix, Time, TreeReader, dump_file, find_path,
};

use crate::support::forger::{ForgedFrame, ForgedPiece, Forger};
use crate::support::*;

#[derive(Clone, Copy, Debug)]
pub enum Lie {
    /// A snapshot names a folder's list of pages as the content of a file.
    FolderAsFile,
    /// A snapshot names a tree chunk with another level, length or kind.
    WrongExtent,
    /// Packs list stored ids for other bytes, other lengths or as the other kind.
    FalseCopies,
    /// Frames list an id twice, for a false delta and a true one.
    TwinDeltas,
    /// Deltas are based on themselves, on each other, on folders or on nothing.
    Bases,
    /// Packs list the folders that a rewrite is about to store.
    FoldersOfNextRewrite,
    /// Snapshots claim to be others, or to be rewritten from them.
    Lineage,
    /// Packs have true copies, for prune to prefer, and a false one, for repair to find.
    TrueCopiesWithBait,
}

impl Lie {
    pub const ALL: [Self; 8] = [
        Self::FolderAsFile,
        Self::WrongExtent,
        Self::FalseCopies,
        Self::TwinDeltas,
        Self::Bases,
        Self::FoldersOfNextRewrite,
        Self::Lineage,
        Self::TrueCopiesWithBait,
    ];
}

/// A chunk that can be read, with its true bytes.
#[derive(Clone)]
struct Stored {
    id: ChunkId,
    kind: PackKind,
    bytes: Vec<u8>,
}

fn readable_chunks(repository: &Repository) -> Vec<Stored> {
    let mut trees = TreeReader::new(repository).unwrap();
    let mut chunks: Vec<Stored> = Vec::new();
    for pack in repository.packs().unwrap() {
        for ordinal in 0..pack.frames {
            for copy in repository.copies_in(FrameKey { pack: pack.id, ordinal }).unwrap() {
                let id = copy.entry().id;
                if chunks.iter().any(|chunk| chunk.id == id) {
                    continue;
                }
                let mut bytes = Vec::new();
                if pack.kind == PackKind::Tree {
                    bytes.extend(trees.read(&id).unwrap_or_default());
                } else {
                    let extents = vec![Extent { id: Some(id), len: copy.entry().len.into() }];
                    let content = Content { level: 0, extents };
                    let _ = dump_file(&mut trees, FileContent::AsItIs(&content), &mut bytes);
                }
                if !bytes.is_empty() {
                    chunks.push(Stored { id, kind: pack.kind, bytes });
                }
            }
        }
    }
    chunks.sort_by_key(|chunk| chunk.id);
    chunks
}

pub struct Liar<'a> {
    world: &'a World,
    forger: Forger<'a>,
    random: SplitMix,
    victims: Vec<SnapshotFile>,
    chunks: Vec<Stored>,
    next_rewrite: String,
    added: Vec<String>,
}

impl<'a> Liar<'a> {
    pub fn new(world: &'a World, victims: &[String], next_rewrite: String, seed: u64) -> Self {
        let forger = Forger::new(world, seed);
        let mut snapshots = forger.snapshots();
        snapshots.retain(|snapshot| victims.contains(&snapshot.id.to_string()));
        let chunks = readable_chunks(&forger.repository);
        let random = SplitMix(!seed);
        Self { world, forger, random, victims: snapshots, chunks, next_rewrite, added: Vec::new() }
    }

    /// Returns the names of the files that it has added.
    pub fn tell(mut self, lie: Lie) -> Vec<String> {
        match lie {
            Lie::FolderAsFile => self.name_folder_as_file(),
            Lie::WrongExtent => self.name_wrong_extent(),
            Lie::FalseCopies => self.add_false_copies(),
            Lie::TwinDeltas => self.add_twin_deltas(),
            Lie::Bases => self.add_deltas_with_odd_bases(),
            Lie::FoldersOfNextRewrite => self.forestall_rewrite(),
            Lie::Lineage => self.claim_lineages(),
            Lie::TrueCopiesWithBait => self.add_true_copies_with_bait(),
        }
        self.added
    }

    fn add_pack(&mut self, kind: PackKind, frames: Vec<Vec<ForgedPiece>>) {
        let frames = frames.into_iter().filter(|pieces| !pieces.is_empty());
        let frames: Vec<ForgedFrame> = frames.map(ForgedFrame::of).collect();
        if !frames.is_empty() {
            self.added.push(self.forger.pack(kind, &frames));
        }
    }

    fn chunks_of(&self, kind: ChunkKind) -> Vec<Stored> {
        self.chunks.iter().filter(|chunk| chunk.kind.chunk_kind() == kind).cloned().collect()
    }

    fn any_chunk(&mut self) -> Stored {
        self.chunks[self.random.below(self.chunks.len())].clone()
    }

    fn any_victim(&mut self) -> SnapshotFile {
        self.victims[self.random.below(self.victims.len())].clone()
    }

    fn entry_at(&self, snapshot: &Snapshot, path: &str) -> Entry {
        let mut trees = TreeReader::new(&self.forger.repository).unwrap();
        find_path(&mut trees, &snapshot.root, path.as_bytes()).unwrap()
    }

    /// Adds a snapshot with one entry. It is dated before all others, so prune walks it first.
    fn add_snapshot_of(&mut self, body: Body) {
        let entry = Entry::synthetic("only".into(), 0o644, Time::default(), body);
        let page = Node::Page(vec![entry]).encode().unwrap();
        let id = self.forger.keys.chunk_id(ChunkKind::Tree, &page);
        let extents = vec![Extent { id: Some(id), len: page.len() as u64 }];
        self.add_pack(PackKind::Tree, vec![vec![ForgedPiece::whole(id, page)]]);
        let mut snapshot = self.any_victim().record;
        snapshot.root.body = Body::Folder(Content { level: 0, extents });
        snapshot.time = Time::default();
        snapshot.tags.clear();
        self.added.push(self.forger.snapshot(&snapshot));
    }

    fn name_folder_as_file(&mut self) {
        let victim = self.any_victim();
        let content = self.entry_at(&victim, "/src/kept/many").folder().unwrap().clone();
        assert_eq!(content.level, 1);
        let mut trees = TreeReader::new(&self.forger.repository).unwrap();
        let mut pieces = Vec::new();
        for extent in &content.extents {
            for page in Node::load_list(&mut trees, extent, 1).unwrap().extents {
                pieces.push(ForgedPiece::whole(page.id.unwrap(), vec![0; page.len as usize]));
            }
        }
        drop(trees);
        self.add_pack(PackKind::Data, vec![pieces]);
        self.add_snapshot_of(Body::File(content));
    }

    fn name_wrong_extent(&mut self) {
        let victim = self.any_victim();
        let path = ["/src/kept", "/src/kept/many", "/src/kept/file"][self.random.below(3)];
        let entry = self.entry_at(&victim, path);
        let mut content = entry.folder().or(entry.chunked()).unwrap().clone();
        content.level = self.random.below(3) as u8;
        content.extents[0].len += self.random.below(2) as u64;
        let as_file = self.random.below(2) == 0;
        self.add_snapshot_of(if as_file { Body::File(content) } else { Body::Folder(content) });
    }

    fn add_false_copies(&mut self) {
        for kind in [PackKind::Data, PackKind::Tree] {
            for more_bytes in [0, 1] {
                let mut pieces = Vec::new();
                for chunk in &self.chunks {
                    let bytes = self.random.bytes(chunk.bytes.len() + more_bytes);
                    pieces.push(ForgedPiece::whole(chunk.id, bytes));
                }
                let empty = ForgedPiece::whole(self.any_chunk().id, Vec::new());
                let with_empty = vec![empty, pieces[0].clone()];
                self.add_pack(kind, vec![pieces, with_empty]);
            }
        }
    }

    fn add_twin_deltas(&mut self) {
        // With a base that no snapshot names, prune would read these deltas to rebase them.
        let Some(base) = self.chunks.iter().find(|chunk| chunk.kind == PackKind::Data) else {
            return;
        };
        let base_id = base.id;
        // Enough that one of them is preferred to the genuine pack.
        for _ in 0..6 {
            let mut pieces = Vec::new();
            for Stored { id, bytes, .. } in self.chunks_of(ChunkKind::Data) {
                let mut twins = [self.random.bytes(bytes.len()), bytes];
                twins.rotate_left(self.random.below(2));
                pieces.extend(twins.map(|bytes| ForgedPiece::delta(id, &bytes, base_id)));
            }
            self.add_pack(PackKind::Delta, vec![pieces]);
        }
    }

    fn add_deltas_with_odd_bases(&mut self) {
        for _ in 0..3 {
            let mut pieces = Vec::new();
            for Stored { id, bytes, .. } in self.chunks.clone() {
                let mut base = if self.random.below(4) == 0 { id } else { self.any_chunk().id };
                // No chunk has this id, but one has its first bytes.
                base.0[31] ^= u8::from(self.random.below(4) == 0);
                pieces.push(ForgedPiece::delta(id, &bytes, base));
            }
            self.add_pack(PackKind::Delta, vec![pieces]);
        }
    }

    /// The client can read all, so it can rehearse the rewrite at home.
    fn forestall_rewrite(&mut self) {
        let home = World::new();
        home.sh(&format!("cp -a {}/repo .", self.world.top().display()));
        home.run(&self.next_rewrite);
        let mut pieces = Vec::new();
        for Stored { id, kind, bytes } in readable_chunks(&home.open()) {
            if kind == PackKind::Tree && self.chunks.iter().all(|chunk| chunk.id != id) {
                pieces.push(ForgedPiece::whole(id, self.random.bytes(bytes.len())));
            }
        }
        let (first, others) = pieces.split_at(pieces.len().min(1));
        self.add_pack(PackKind::Tree, vec![first.to_vec()]);
        self.add_pack(PackKind::Data, vec![others.to_vec()]);
    }

    fn claim_lineages(&mut self) {
        for claimed in self.victims.clone() {
            for other in self.victims.clone() {
                let mut snapshot = claimed.record.clone();
                snapshot.original = Some(claimed.lineage());
                snapshot.root = other.root.clone();
                match self.random.below(4) {
                    0 => snapshot.tags.push("rewrite".into()),
                    1 => snapshot.totals.bytes = u64::MAX,
                    _ => {}
                }
                if other.id != claimed.id {
                    self.added.push(self.forger.snapshot(&snapshot));
                }
            }
        }
    }

    fn add_true_copies_with_bait(&mut self) {
        for kind in [ChunkKind::Data, ChunkKind::Tree] {
            let copies = self.chunks_of(kind).into_iter();
            let copies = copies.map(|chunk| ForgedPiece::whole(chunk.id, chunk.bytes)).collect();
            let bait = ForgedPiece::whole(self.any_chunk().id, b"bait".to_vec());
            self.add_pack(kind.pack_kind(), vec![copies, vec![bait]]);
        }
    }
}
