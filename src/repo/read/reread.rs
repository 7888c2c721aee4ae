//! Reading again before judging. A cable, a server or a network can fail for a moment, and that
//! looks just like a bad sector.

use std::ops::Range;
use std::time::Duration;

use crate::error::Result;
use crate::repo::{LARGEST_PACK, Repository, content_name};
use crate::store::{FileKind, Store, StoreErrorKind, StoreResult};

/// Before the second and third try of an ordinary read.
const SHORT_PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(250)];

/// [`Store::get`], tried again if the medium fails.
pub(in crate::repo) fn read_range(
    store: &dyn Store,
    kind: FileKind,
    name: &str,
    offset: u64,
    len: u64,
) -> StoreResult<Vec<u8>> {
    for pause in SHORT_PAUSES {
        match store.get(kind, name, offset, len) {
            Err(error) if error.kind == StoreErrorKind::Unreadable => std::thread::sleep(pause),
            result => return result,
        }
    }
    store.get(kind, name, offset, len)
}

/// All that could be read of a file that is named by its content.
pub struct Reread {
    /// What could not be read is zeros here.
    pub bytes: Vec<u8>,
    /// Whether the bytes match the file's name.
    pub is_intact: bool,
    /// The parts that never could be read.
    gaps: Vec<Range<u64>>,
    /// Whether some part could be read at one time and not at another, or gave other bytes.
    is_unsteady: bool,
}

impl Reread {
    pub fn unreadable_bytes(&self) -> u64 {
        self.gaps.iter().map(|gap| gap.end - gap.start).sum()
    }

    /// Whether reading again some other time is unlikely to give more. A file of which nothing could
    /// be read tells as much about the store as about itself.
    pub fn is_conclusive(&self) -> bool {
        let has_read_nothing =
            !self.gaps.is_empty() && self.unreadable_bytes() == self.bytes.len() as u64;
        self.is_intact || !self.is_unsteady && !has_read_nothing
    }
}

struct Rereader<'a> {
    repository: &'a Repository,
    kind: FileKind,
    id: &'a [u8; 32],
    size: u64,
}

impl Repository {
    /// Reads a whole file of this size from the store. If it is not what its name says, it is read
    /// again, with pauses, and around the parts that fail.
    pub fn reread(&self, kind: FileKind, id: &[u8; 32], size: u64) -> Result<Reread> {
        let rereader = Rereader { repository: self, kind, id, size: size.min(LARGEST_PACK) };
        let mut reading = rereader.first_reading()?;
        for pause in self.context.reread_pauses {
            if reading.is_intact {
                return Ok(reading);
            }
            self.context.cancel.sleep(pause)?;
            if rereader.read_again(&mut reading)? {
                return Ok(reading);
            }
        }
        reading.is_unsteady |= !rereader.still_answers(&reading)?;
        Ok(reading)
    }
}

impl Rereader<'_> {
    /// Reads a part of the file. Returns `None` if the medium fails.
    fn get(&self, range: &Range<u64>) -> Result<Option<Vec<u8>>> {
        self.repository.context.cancel.check()?;
        let name = hex::encode(self.id);
        match self.repository.store.get(self.kind, &name, range.start, range.end - range.start) {
            Err(error) if error.kind == StoreErrorKind::Unreadable => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    fn complete(&self, bytes: Vec<u8>) -> Reread {
        let is_intact = content_name(&bytes) == *self.id;
        Reread { bytes, is_intact, gaps: Vec::new(), is_unsteady: false }
    }

    fn pieces(&self) -> impl Iterator<Item = Range<u64>> {
        let size = self.size;
        let len = (size / 256).next_power_of_two().max(4096);
        (0..size).step_by(len as usize).map(move |start| start..size.min(start + len))
    }

    fn first_reading(&self) -> Result<Reread> {
        if let Some(bytes) = self.get(&(0..self.size))? {
            return Ok(self.complete(bytes));
        }
        let bytes = vec![0; self.size as usize];
        let gaps = self.pieces().collect();
        let mut reading = Reread { bytes, is_intact: false, gaps, is_unsteady: false };
        self.fill_gaps(&mut reading)?;
        Ok(reading)
    }

    /// Tries each gap once. Returns whether any was filled.
    fn fill_gaps(&self, reading: &mut Reread) -> Result<bool> {
        let gaps = std::mem::take(&mut reading.gaps);
        for gap in &gaps {
            match self.get(gap)? {
                Some(piece) if piece.len() as u64 == gap.end - gap.start => {
                    reading.bytes[gap.start as usize..gap.end as usize].copy_from_slice(&piece)
                }
                _ => reading.gaps.push(gap.clone()),
            }
        }
        reading.is_intact = content_name(&reading.bytes) == *self.id;
        Ok(reading.gaps.len() < gaps.len())
    }

    /// Improves `reading`. Returns true once two complete readings have given the same wrong bytes.
    fn read_again(&self, reading: &mut Reread) -> Result<bool> {
        let Some(bytes) = self.get(&(0..self.size))? else {
            reading.is_unsteady |= self.fill_gaps(reading)?;
            return Ok(false);
        };
        let agree = reading.gaps.is_empty() && reading.bytes == bytes;
        *reading = Reread { is_unsteady: !agree, ..self.complete(bytes) };
        Ok(agree)
    }

    /// Whether parts that could be read before still can, so that the gaps are not an outage.
    fn still_answers(&self, reading: &Reread) -> Result<bool> {
        for piece in self.pieces().filter(|piece| !reading.gaps.contains(piece)).take(8) {
            if self.get(&piece)?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
