//! Marks the chunks that snapshots use, with one bit for each. Prune, check and stats all start here.

use foldhash::{HashMap, HashSet};

use crate::common::push_name;
use crate::error::{Error, Result, damaged};
use crate::repo::{
    ChunkKind, Frame, FrameDecoder, FrameKey, PackId, Place, Repository, Span, TreeReader,
    missing_chunk, wrong_length,
};
use crate::snapshot::{Body, Content, Entry, Extent, Node};

/// The chunks of one pack that are in use.
#[derive(Default)]
pub(super) struct Marks {
    bits: Vec<u64>,
    pub chunks: u32,
    /// An estimate of the bytes that they take in the pack.
    pub stored: u64,
}

impl Marks {
    pub fn has(&self, frame: &Frame, at: u32) -> bool {
        let bit = (frame.chunks_before + at) as usize;
        self.bits.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 == 1)
    }
}

/// The chunks that a walk was the first to mark.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Added {
    /// Of file content, before compression.
    pub chunks: u64,
    pub bytes: u64,
    /// Of content and trees, as stored.
    pub stored: u64,
}

enum Task {
    Entry(Box<Entry>),
    Extent {
        extent: Extent,
        level: u8,
        of_folder: bool,
    },
    /// All below a tree chunk has been seen; if no damage was, it need never be walked again.
    Close {
        place: Place,
        damage_before: u64,
    },
    Leave {
        path_len: usize,
    },
}

pub(super) struct Census<'a> {
    repository: &'a Repository,
    reader: TreeReader<'a>,
    pub marks: HashMap<PackId, Marks>,
    twins: HashSet<FrameKey>,
    /// Of several copies, the one in the pack with the highest rank is marked.
    ranks: HashMap<PackId, u64>,
    /// Frames that are known to be good or bad.
    pub verdicts: HashMap<FrameKey, Result<()>>,
    /// Read the chosen copy before trusting it, because the others will be deleted.
    pub prove_copies: bool,
    /// Count a chunk as missing if all its copies are in suspect packs.
    pub avoid_suspects: bool,
    damage: u64,
}

impl<'a> Census<'a> {
    pub fn new(repository: &'a Repository) -> Result<Self> {
        let twins = repository.frames_with_twins()?;
        let mut ranks = HashMap::<PackId, u64>::default();
        twins.iter().for_each(|frame| *ranks.entry(frame.pack).or_default() += 1 << 20);
        // The output of an unfinished prune is all copies, and all in use: prefer it.
        for pack in repository.packs()? {
            ranks.entry(pack.id).and_modify(|rank| *rank /= u64::from(pack.frames));
        }
        let (reader, marks, verdicts) =
            (TreeReader::new(repository)?, HashMap::default(), HashMap::default());
        Ok(Self {
            repository,
            reader,
            marks,
            twins,
            ranks,
            verdicts,
            prove_copies: false,
            avoid_suspects: false,
            damage: 0,
        })
    }

    fn verdict(&mut self, place: &Place, has_rivals: bool) -> Result<()> {
        let (repository, frame) = (self.repository, &place.frame);
        let prove = || {
            repository.read_header(frame.pack.id, frame.pack.size)?;
            let mut stored = repository.fetch(&Span::of(frame.clone()))?;
            repository.open_frame(frame, &mut stored, &mut FrameDecoder::new()?)?.verify_all()
        };
        match self.verdicts.get(&frame.key()) {
            Some(verdict) => verdict.clone(),
            None if has_rivals && self.prove_copies => {
                self.verdicts.entry(frame.key()).or_insert_with(prove).clone()
            }
            None => Ok(()),
        }
    }

    /// The one copy of an extent's chunk that counts.
    fn choose(&mut self, extent: &Extent, kind: ChunkKind) -> Result<Option<Place>> {
        let Some(id) = &extent.id else { return Ok(None) };
        let Some(place) = self.repository.locate(id)?.filter(|place| place.frame.pack.kind == kind)
        else {
            return Err(missing_chunk(id));
        };
        if kind == ChunkKind::Data && u64::from(place.entry().len) != extent.len {
            return Err(wrong_length(id));
        }
        if self.avoid_suspects && self.repository.is_suspect(&place) {
            return damaged(format!("chunk {} is in a damaged pack", id.short()));
        }
        if !self.twins.contains(&place.frame.key()) {
            return self.verdict(&place, false).map(|()| Some(place));
        }
        let mut copies = self.repository.locate_all(id)?;
        copies.sort_by_cached_key(|copy| {
            let rank = std::cmp::Reverse(self.ranks.get(&copy.frame.pack.id));
            (self.repository.is_suspect(copy), rank, copy.frame.key(), copy.at)
        });
        let mut damage = missing_chunk(id);
        for copy in &copies {
            match self.verdict(copy, copies.len() > 1) {
                Err(error) if error.is_damage() => damage = error,
                verdict => return verdict.map(|()| Some(copy.clone())),
            }
        }
        Err(damage)
    }

    fn is_marked(&self, place: &Place) -> bool {
        self.marks.get(&place.frame.pack.id).is_some_and(|marks| marks.has(&place.frame, place.at))
    }

    fn mark(&mut self, place: &Place, added: &mut Added) {
        let (frame, len) = (&place.frame, place.entry().len);
        let marks = self.marks.entry(frame.pack.id).or_default();
        if marks.has(frame, place.at) {
            return;
        }
        let bit = (frame.chunks_before + place.at) as usize;
        marks.bits.resize((frame.pack.chunks as usize).div_ceil(64), 0);
        marks.bits[bit / 64] |= 1 << (bit % 64);
        marks.chunks += 1;
        marks.stored += frame.stored_share(len);
        added.stored += frame.stored_share(len);
        if frame.pack.kind == ChunkKind::Data {
            added.chunks += 1;
            added.bytes += u64::from(len);
        }
    }

    fn extent(
        &mut self,
        (extent, level, of_folder): (Extent, u8, bool),
        tasks: &mut Vec<Task>,
        added: &mut Added,
    ) -> Result<()> {
        let kind = if level > 0 || of_folder { ChunkKind::Tree } else { ChunkKind::Data };
        let Some(place) = self.choose(&extent, kind)? else { return Ok(()) };
        if kind == ChunkKind::Data {
            self.mark(&place, added);
        } else if !self.is_marked(&place) {
            tasks.push(Task::Close { place, damage_before: self.damage });
            if level > 0 {
                push_content(tasks, Node::load_list(&mut self.reader, &extent, level)?, of_folder);
            } else {
                tasks.extend(
                    Node::load_page(&mut self.reader, &extent)?
                        .into_iter()
                        .rev()
                        .map(|entry| Task::Entry(Box::new(entry))),
                );
            }
        }
        Ok(())
    }

    /// Marks all that `root` uses. `on_damage` hears once of each path that cannot be restored whole.
    pub fn visit(
        &mut self,
        root: &Entry,
        mut on_damage: impl FnMut(&[u8], Error) -> Result<()>,
    ) -> Result<Added> {
        let mut tasks = vec![Task::Entry(Box::new(root.clone()))];
        let (mut added, mut path, mut reported) = (Added::default(), Vec::new(), None);
        while let Some(task) = tasks.pop() {
            self.repository.context.cancel.check()?;
            match task {
                Task::Entry(entry) => {
                    let of_folder = entry.folder().is_some();
                    if let Body::File(content) | Body::Folder(content) = entry.body {
                        tasks.push(Task::Leave { path_len: path.len() });
                        push_name(&mut path, &entry.name);
                        push_content(&mut tasks, content, of_folder);
                    }
                }
                Task::Extent { extent, level, of_folder } => {
                    match self.extent((extent, level, of_folder), &mut tasks, &mut added) {
                        Err(error) if error.is_damage() => {
                            self.damage += 1;
                            if reported.as_ref() != Some(&path) {
                                on_damage(reported.insert(path.clone()), error)?;
                            }
                        }
                        result => result?,
                    }
                }
                Task::Close { place, damage_before } if damage_before == self.damage => {
                    self.mark(&place, &mut added)
                }
                Task::Close { .. } => {}
                Task::Leave { path_len } => path.truncate(path_len),
            }
        }
        Ok(added)
    }
}

fn push_content(tasks: &mut Vec<Task>, Content { level, extents }: Content, of_folder: bool) {
    tasks.extend(extents.into_iter().rev().map(|extent| Task::Extent { extent, level, of_folder }));
}
