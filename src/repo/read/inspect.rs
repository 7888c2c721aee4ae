//! Reads packs whole, finds out what in them is good, and updates the suspects.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use foldhash::HashMap;

use crate::error::{Error, Result};
use crate::repo::{
    DeltaFault, FrameDecoder, FrameKey, PackHeader, PackId, PackKind, Repository, Reread,
    open_frame,
};
use crate::runtime::Phase;
use crate::runtime::parallel::{self, lock};
use crate::store::{FileKind, StoreErrorKind};

/// Each reader holds a whole pack.
const MOST_READERS: usize = 4;

/// A pack with something wrong in it.
pub struct DamagedPack {
    pub id: PackId,
    pub size: u64,
    pub cause: Error,
    /// Among the frames that its table lists.
    pub bad_frames: Vec<FrameKey>,
    /// Whether its parity has given its right bytes. `bad_frames` is then about those.
    was_mended: bool,
}

impl DamagedPack {
    /// Whether nothing of it is lost, thanks to its parity.
    pub fn is_mendable(&self) -> bool {
        self.was_mended && self.bad_frames.is_empty()
    }
}

/// What is wrong with some packs that have been read whole.
#[derive(Default)]
pub struct Inspection {
    /// In the order of their ids.
    pub damaged: Vec<DamagedPack>,
    /// The packs whose parity files are there, but damaged.
    pub with_faulty_parity: Vec<PackId>,
}

struct DeltaPack {
    id: PackId,
    size: u64,
    frame_count: u32,
}

/// What reading some packs has shown.
#[derive(Default)]
struct Findings {
    intact: Vec<PackId>,
    damaged: BTreeMap<PackId, DamagedPack>,
    /// Those of either that hold deltas, and have their table.
    delta_packs: Vec<DeltaPack>,
    with_faulty_parity: Vec<PackId>,
    /// The packs that use a feature of a later version, each with that feature.
    unsupported: BTreeMap<PackId, String>,
}

impl Findings {
    /// Fails if there are packs of a later version, and names them all.
    fn refuse_unsupported(&self) -> Result<()> {
        let Some(feature) = self.unsupported.values().next() else { return Ok(()) };
        let noun = if self.unsupported.len() == 1 { "pack" } else { "packs" };
        let ids: Vec<String> = self.unsupported.keys().map(PackId::to_string).collect();
        Err(Error::Unsupported(format!("{noun} {}: {feature}", ids.join(" "))))
    }
}

/// Which deltas an inspection applies. That takes their bases, which may be all over the repository.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DeltaScrutiny {
    ApplyAll,
    /// Only those of suspect and doubtful packs. Others are checked as far as their pack allows.
    ApplyIfInDoubt,
}

impl Repository {
    /// Reads these packs, given with their sizes, and their parity. The damaged ones become
    /// suspects, and the others are cleared.
    pub fn inspect_packs(
        &self,
        packs: &[(PackId, u64)],
        scrutiny: DeltaScrutiny,
    ) -> Result<Inspection> {
        if packs.is_empty() {
            return Ok(Inspection::default());
        }
        let mut in_doubt = self.suspects.doubtful();
        in_doubt.extend(self.suspects.all());
        let mut findings = self.read_packs(packs)?;
        findings.refuse_unsupported()?;

        let is_to_apply =
            |id: &PackId| scrutiny == DeltaScrutiny::ApplyAll || in_doubt.contains(id);
        findings.delta_packs.retain(|pack| is_to_apply(&pack.id));
        self.apply_deltas(&mut findings)?;

        for id in findings.intact.iter().filter(|id| !findings.damaged.contains_key(id)) {
            self.suspects.clear(*id);
        }
        findings.with_faulty_parity.sort();
        let damaged = findings.damaged.into_values().collect();
        Ok(Inspection { damaged, with_faulty_parity: findings.with_faulty_parity })
    }

    fn read_packs(&self, packs: &[(PackId, u64)]) -> Result<Findings> {
        let reporter = &self.context.reporter;
        reporter.phase(Phase::ReadingPacks);
        reporter.expect(packs.iter().map(|(_, size)| size).sum());
        let findings = Mutex::new(Findings::default());
        let threads = self.readers().min(MOST_READERS);
        parallel::for_each(threads, packs.iter(), FrameDecoder::new, |decoder, &(id, size)| {
            match self.inspect(id, size, decoder, &findings) {
                Ok(None) => lock(&findings).intact.push(id),
                Ok(Some(pack)) => {
                    self.suspects.note(id);
                    lock(&findings).damaged.insert(id, pack);
                }
                // Pruned since the listing. If it is needed, the walk of the snapshots will tell.
                Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
                Err(Error::Unsupported(feature)) => {
                    lock(&findings).unsupported.insert(id, feature);
                }
                Err(error) => return Err(error.within(format_args!("pack {id}"))),
            }
            reporter.advance(size);
            Ok(())
        })?;
        Ok(std::mem::take(&mut *lock(&findings)))
    }

    /// Applies the deltas of the `delta_packs`, and adds the frames with wrong ones to the damage.
    fn apply_deltas(&self, findings: &mut Findings) -> Result<()> {
        let mut frames = Vec::new();
        let mut sizes = HashMap::default();
        for DeltaPack { id, size, frame_count } in &findings.delta_packs {
            frames.extend((0..*frame_count).map(|ordinal| FrameKey { pack: *id, ordinal }));
            sizes.insert(*id, *size);
        }
        let mut wrong_frames = BTreeSet::new();
        self.try_deltas(&frames, |delta, fault| {
            if matches!(fault, DeltaFault::Wrong(_)) {
                wrong_frames.insert(delta.frame);
            }
        })?;
        for frame in wrong_frames {
            let id = frame.pack;
            let pack = findings.damaged.entry(id).or_insert_with(|| DamagedPack {
                id,
                size: sizes[&id],
                cause: Error::damaged("a delta does not give its chunk")
                    .within(format_args!("pack {id}")),
                bad_frames: Vec::new(),
                was_mended: false,
            });
            pack.bad_frames.push(frame);
        }
        Ok(())
    }

    /// Clears the suspects that a repair or a prune has taken away.
    pub fn clear_suspects_that_are_gone(&self) -> Result<()> {
        let suspects = self.suspects.all();
        if !suspects.is_empty() {
            let listed = self.list_packs()?;
            for pack in suspects.into_iter().filter(|pack| !listed.contains_key(pack)) {
                self.suspects.clear(pack);
            }
        }
        Ok(())
    }

    fn inspect(
        &self,
        id: PackId,
        size: u64,
        decoder: &mut FrameDecoder,
        findings: &Mutex<Findings>,
    ) -> Result<Option<DamagedPack>> {
        let reading = self.reread(FileKind::Pack, &id.0, size)?;
        let unreadable = reading.unreadable_bytes();
        let Reread { mut bytes, is_intact, .. } = reading;
        let mut was_mended = false;
        if !is_intact && let Some(mended) = self.mended_pack(id)? {
            bytes = mended.to_vec();
            was_mended = true;
        }
        let has_right_bytes = is_intact || was_mended;
        if has_right_bytes
            && self.config().parity.is_some()
            && self.has_faulty_parity(id, &bytes)?
        {
            lock(findings).with_faulty_parity.push(id);
        }

        let mut bad_frames = Vec::new();
        let cause = match PackHeader::decode(&self.keys, id, bytes.len() as u64, &bytes) {
            Ok(header) => {
                bad_frames = self.bad_frames(&header, &mut bytes, decoder)?;
                let frames = header.table.frames.len();
                if header.table.kind == PackKind::Delta {
                    lock(findings).delta_packs.push(DeltaPack {
                        id,
                        size,
                        frame_count: frames as u32,
                    });
                }
                match bad_frames.len() {
                    0 if is_intact => return Ok(None),
                    0 => "its content does not match its name".to_owned(),
                    bad => format!("{bad} of its {frames} frames cannot be read"),
                }
            }
            Err(error) if error.is_damage() => {
                // It was written like this, so its right bytes are of no use.
                was_mended = false;
                error.to_string()
            }
            Err(error) => return Err(error),
        };
        let cause = match unreadable {
            0 => cause,
            _ => format!("{cause} (reading {unreadable} bytes of it gives an I/O error)"),
        };
        let cause = Error::damaged(cause).within(format_args!("pack {id}"));
        Ok(Some(DamagedPack { id, size, cause, bad_frames, was_mended }))
    }

    /// The frames of the `pack` that do not hold the chunks that its table lists.
    fn bad_frames(
        &self,
        header: &PackHeader,
        pack: &mut [u8],
        decoder: &mut FrameDecoder,
    ) -> Result<Vec<FrameKey>> {
        let sealer = self.keys.sealer(&header.salt);
        let kind = header.table.kind;
        let mut bad_frames = Vec::new();
        for ((offset, entry), ordinal) in header.table.placed().zip(0..) {
            self.context.cancel.check()?;
            let stored = &mut pack[offset as usize..][..entry.stored_len as usize];
            let is_good = open_frame(&sealer, kind, offset, stored).and_then(|frame| {
                let decoded = decoder.decode(frame)?;
                let is_listed =
                    |(position, piece)| entry.contents.lists(&self.keys, kind, position, piece);
                Ok(decoded.count() == entry.contents.chunks.len()
                    && decoded.chunks().enumerate().all(is_listed))
            });
            match is_good {
                Ok(true) => {}
                Err(error) if !error.is_damage() => return Err(error),
                _ => bad_frames.push(FrameKey { pack: header.id, ordinal }),
            }
        }
        Ok(bad_frames)
    }
}
