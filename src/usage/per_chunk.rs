//! Small values for each stored chunk, in far less memory than a map by id would take.

use foldhash::HashMap;

use crate::repo::{ChunkLocation, PackId};

/// A value for each chunk of the packs that have been touched. It starts as the default.
#[derive(Default)]
pub struct PerChunk<T>(HashMap<PackId, Vec<T>>);

impl<T: Copy + Default> PerChunk<T> {
    pub fn get(&self, copy: &ChunkLocation) -> T {
        let values = self.0.get(&copy.frame.pack.id);
        values
            .and_then(|values| values.get(copy.frame.place_in_pack(copy.position)).copied())
            .unwrap_or_default()
    }

    pub fn get_mut(&mut self, copy: &ChunkLocation) -> &mut T {
        let pack = &copy.frame.pack;
        let values = self.0.entry(pack.id).or_default();
        let place = copy.frame.place_in_pack(copy.position);
        if values.len() <= place {
            values.resize((pack.chunks as usize).max(place + 1), T::default());
        }
        &mut values[place]
    }
}

/// How often each chunk is used.
#[derive(Default)]
pub struct UseCounts {
    counts: PerChunk<u8>,
    /// The uses that do not fit in those.
    further: HashMap<(PackId, usize), u64>,
}

impl UseCounts {
    pub fn add(&mut self, copy: &ChunkLocation) {
        let count = self.counts.get_mut(copy);
        match count.checked_add(1) {
            Some(higher) => *count = higher,
            None => {
                *self
                    .further
                    .entry((copy.frame.pack.id, copy.frame.place_in_pack(copy.position)))
                    .or_default() += 1
            }
        }
    }

    pub fn get(&self, copy: &ChunkLocation) -> u64 {
        let further =
            self.further.get(&(copy.frame.pack.id, copy.frame.place_in_pack(copy.position)));
        u64::from(self.counts.get(copy)) + further.copied().unwrap_or(0)
    }
}
