//! Sorts more records than memory holds into numbered bins. Each bin keeps its order.

use bytes::Bytes;
use foldhash::HashMap;

use crate::error::{Error, Result};
use crate::repo::Repository;
use crate::repo::read::shelf::{Shelf, Shelved};
use crate::runtime::memory;

#[derive(Default)]
struct Bin {
    /// Its earlier records, several to an item.
    shelved: Vec<Shelved>,
    /// Its latest ones, end to end.
    latest: Vec<u8>,
}

pub(super) struct Bins<'a> {
    bins: HashMap<u32, Bin>,
    shelf: Shelf<'a>,
    /// The memory that the latest records take.
    latest_weight: usize,
    shelved_count: usize,
}

impl<'a> Bins<'a> {
    pub fn new(repository: &'a Repository) -> Self {
        let shelf = Shelf::new(repository, 0);
        Self { bins: HashMap::default(), shelf, latest_weight: 0, shelved_count: 0 }
    }

    pub fn add(&mut self, number: u32, record: &[u8]) {
        let latest = &mut self.bins.entry(number).or_default().latest;
        self.latest_weight -= latest.capacity();
        latest.extend_from_slice(record);
        self.latest_weight += latest.capacity();
        if self.latest_weight >= memory::UNSHELVED_DELTAS && self.has_room() {
            self.shelve_latest();
        }
    }

    fn shelve_latest(&mut self) {
        for bin in self.bins.values_mut().filter(|bin| !bin.latest.is_empty()) {
            let Some(shelved) = self.shelf.put(&bin.latest) else { return };
            bin.shelved.push(shelved);
            self.shelved_count += 1;
            self.latest_weight -= std::mem::take(&mut bin.latest).capacity();
        }
    }

    /// Once this is false, further records stay in memory.
    pub fn has_room(&self) -> bool {
        !self.shelf.has_failed()
    }

    /// The memory that it takes to find the shelved records.
    pub fn list_weight(&self) -> usize {
        2 * size_of::<Shelved>() * self.shelved_count + 2 * size_of::<Bin>() * self.bins.len()
    }

    /// How many bytes a scratch file may hold.
    pub fn room_on_disk(&self) -> u64 {
        self.shelf.room_on_disk(0)
    }

    /// Empties a bin. Gives its records in runs that lie end to end.
    pub fn take(&mut self, number: u32) -> impl Iterator<Item = Result<Bytes>> {
        let Bin { shelved, latest } = self.bins.remove(&number).unwrap_or_default();
        let lost = || Error::system("the scratch file did not give back what was written to it");
        let earlier = shelved.into_iter().map(move |run| self.shelf.get(&run).ok_or_else(lost));
        earlier.chain([Ok(latest.into())])
    }
}
