//! The index from chunk ids to their places. It is derived from the packs' tables, and several
//! processes may share its file.
//!
//! `Index` is that file (`db`, `rows`, `runs` and `lookup`). The repository holds one in its
//! `catalog`, keeps it true to the store in `sync`, and answers `queries` from it.

pub(super) mod catalog;
mod db;
mod lookup;
mod queries;
mod rows;
mod runs;
mod sync;

use std::collections::BTreeMap;
use std::sync::Arc;

use db::{FRAMES, PACKS, bump};
pub use db::{IndexError, IndexResult, IndexStorage};
use foldhash::HashMap;
pub use queries::Presence;
pub use rows::{ChunkLocation, Frame, FrameKey, Pack};
use rusqlite::{Connection, OptionalExtension, TransactionBehavior};
pub use sync::sizes_by_pack;

use super::{FrameEntry, PackHeader, PackId, SnapshotId, Table};

/// One connection to an index file.
pub struct Index {
    db: Connection,
    /// The packs that this process has seen in its store, by number. The file may hold more.
    visible: BTreeMap<u32, Arc<Pack>>,
    by_id: HashMap<PackId, Arc<Pack>>,
    /// Rises whenever a pack leaves the index.
    epoch: i64,
    finder: runs::Finder,
    recent: lookup::Recent,
}

/// The packs in the index file at one moment.
pub struct Recorded {
    packs: Vec<Pack>,
    epoch: i64,
}

impl Recorded {
    pub fn packs(&self) -> &[Pack] {
        &self.packs
    }
}

/// Reads which packs the index file has.
fn recorded(db: &Connection) -> IndexResult<Recorded> {
    let packs = PACKS.all(db, |_, row| Pack::decode(row))?;
    let epoch =
        db.query_row("SELECT value FROM counters WHERE name = 'epoch'", [], |row| row.get(0))?;
    if runs::count(db)? < packs.iter().map(|pack| u64::from(pack.chunks)).sum() {
        return Err(IndexError::Corrupt("keys are missing"));
    }
    Ok(Recorded { packs, epoch })
}

fn remove(db: &Connection, pack: &Pack) -> IndexResult<()> {
    PACKS.delete(db, pack.no.into(), 1)?;
    FRAMES.delete(db, pack.no.into(), pack.frames.into())?;
    db.prepare_cached("DELETE FROM pack_numbers WHERE id = ?1 AND no = ?2")?
        .execute((pack.id.0, pack.no))?;
    Ok(())
}

fn recorded_pack(db: &Connection, id: PackId) -> IndexResult<Option<Pack>> {
    let mut select = db.prepare_cached("SELECT no FROM pack_numbers WHERE id = ?1")?;
    let Some(no) = select.query_row([id.0], |row| row.get(0)).optional()? else { return Ok(None) };
    match PACKS.get(db, no)?.map(|row| Pack::decode(&row)).transpose()? {
        Some(pack) if pack.id == id => Ok(Some(pack)),
        _ => Err(IndexError::Corrupt("a pack's row is wrong")),
    }
}

fn insert(db: &Connection, header: &PackHeader, keys: &mut Vec<runs::Key>) -> IndexResult<Pack> {
    let PackHeader { id, size, salt, ref table } = *header;
    match recorded_pack(db, id)? {
        // Another process was faster.
        Some(pack) if pack.size == size => return Ok(pack),
        Some(_) => return Err(IndexError::Corrupt("a pack's row is wrong")),
        None => {}
    }
    let frames = table.frames.len() as u32;
    let no = bump(db, "frame", frames)?;
    let mut chunks = 0;
    for ((offset, frame), no) in table.placed().zip(no..) {
        FRAMES.put(db, no.into(), Frame::encode(offset, chunks, frame))?;
        let entries = &frame.contents.chunks;
        keys.extend(entries.iter().map(|chunk| runs::Key { prefix: chunk.id.prefix(), frame: no }));
        chunks += entries.len() as u32;
    }
    let pack = Pack { id, size, salt, kind: table.kind, frames, chunks, no };
    PACKS.put(db, no.into(), pack.encode()?)?;
    db.prepare_cached("INSERT INTO pack_numbers VALUES (?1, ?2)")?.execute((id.0, no))?;
    Ok(pack)
}

/// Whether one of `packs`, which are sorted by number, has the frame with this number.
fn any_holds_frame(packs: &[Pack], frame: u32) -> bool {
    let candidates = packs.partition_point(|pack| pack.no <= frame);
    packs[..candidates].last().is_some_and(|pack| pack.holds_frame(frame))
}

impl Index {
    pub fn open(storage: IndexStorage<'_>) -> IndexResult<Self> {
        Ok(Self {
            db: db::connect(storage)?,
            visible: BTreeMap::new(),
            by_id: HashMap::default(),
            epoch: 0,
            finder: runs::Finder::default(),
            recent: lookup::Recent::default(),
        })
    }

    /// Take this before listing the store. A pack that another process adds after the listing
    /// would otherwise seem to have vanished.
    pub fn recorded(&mut self) -> IndexResult<Recorded> {
        recorded(&*self.db.transaction()?)
    }

    /// Whether a pack that this process uses, and that is still `listed`, has left the file.
    pub fn has_lost_rows(&self, now: &Recorded, listed: &HashMap<PackId, u64>) -> bool {
        let is_recorded =
            |pack: &Pack| now.packs.binary_search_by_key(&pack.no, |it| it.no).is_ok();
        self.packs().any(|pack| listed.contains_key(&pack.id) && !is_recorded(pack))
    }

    /// A pack's table, put together again from the file's rows.
    pub fn header(&mut self, id: PackId) -> IndexResult<Option<PackHeader>> {
        let db = self.db.transaction()?;
        let Some(pack) = recorded_pack(&db, id)?.map(Arc::new) else { return Ok(None) };
        let mut frames = Vec::new();
        for ordinal in 0..pack.frames {
            let row = FRAMES.get(&db, (pack.no + ordinal).into())?;
            let row = row.ok_or(IndexError::Corrupt("a frame is missing"))?;
            let Frame { stored_len, contents, .. } = Frame::decode(pack.clone(), ordinal, &row)?;
            frames.push(FrameEntry { stored_len, contents });
        }
        let table = Table { kind: pack.kind, frames };
        Ok(Some(PackHeader { id, size: pack.size, salt: pack.salt, table }))
    }

    /// Forgets the packs that are not `listed` with their size, and makes the others visible.
    pub fn reconcile(
        &mut self,
        before: Recorded,
        listed: &HashMap<PackId, u64>,
    ) -> IndexResult<()> {
        let (kept, gone): (Vec<Pack>, Vec<Pack>) =
            before.packs.into_iter().partition(|pack| listed.get(&pack.id) == Some(&pack.size));
        self.epoch = before.epoch;
        if !gone.is_empty() {
            self.forget(&gone)?;
        }
        self.visible.clear();
        self.by_id.clear();
        self.recent = Default::default();
        self.show(kept);
        Ok(())
    }

    fn forget(&mut self, gone: &[Pack]) -> IndexResult<()> {
        let db = self.db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for pack in gone.iter() {
            remove(&db, pack)?;
        }
        db.execute("DELETE FROM whole", [])?;
        self.epoch = i64::from(bump(&db, "epoch", 1)?) + 1;
        let left = recorded(&db)?.packs;
        let mostly_stale =
            runs::count(&db)? > 2 * left.iter().map(|pack| u64::from(pack.chunks)).sum::<u64>();
        if mostly_stale {
            runs::compact(&db, |frame| any_holds_frame(&left, frame))?;
        }
        db.commit()?;
        if mostly_stale {
            // Only gives space back; it may well fail on a full disk.
            let _ = self.db.execute_batch("VACUUM");
        }
        Ok(())
    }

    fn show(&mut self, packs: Vec<Pack>) {
        for pack in packs.into_iter().map(Arc::new) {
            self.visible.insert(pack.no, pack.clone());
            self.by_id.insert(pack.id, pack);
        }
        self.finder.invalidate();
    }

    /// Adds packs that are durable in the store.
    pub fn add(&mut self, headers: &[PackHeader]) -> IndexResult<()> {
        let db = self.db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut keys = Vec::new();
        let packs = headers
            .iter()
            .map(|header| insert(&db, header, &mut keys))
            .collect::<IndexResult<_>>()?;
        if !keys.is_empty() {
            runs::add(&db, keys)?;
        }
        db.commit()?;
        self.show(packs);
        Ok(())
    }

    pub fn packs(&self) -> impl Iterator<Item = &Arc<Pack>> {
        self.visible.values()
    }

    pub fn has_pack(&self, id: &PackId) -> bool {
        self.by_id.contains_key(id)
    }

    /// Whether the snapshot had all its chunks, and no pack has vanished since.
    pub fn is_whole(&self, snapshot: SnapshotId) -> IndexResult<bool> {
        Ok(self
            .db
            .prepare("SELECT 1 FROM whole WHERE snapshot = ?1 AND epoch = ?2")?
            .exists((snapshot.0, self.epoch))?)
    }

    pub fn mark_whole(&self, snapshot: SnapshotId) -> IndexResult<()> {
        self.db
            .execute("INSERT OR REPLACE INTO whole VALUES (?1, ?2)", (snapshot.0, self.epoch))?;
        Ok(())
    }
}
