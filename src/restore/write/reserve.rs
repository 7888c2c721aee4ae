//! Reserves the room of one large file before it is written. ext4 otherwise accounts for each block
//! of a write by itself, and no other thread can write to the file meanwhile.

use super::FileWriter;
use crate::repo::ChunkWindow;
use crate::restore::target::Target;
use crate::sys::{is_on_ext4, preallocate};

/// A shorter stretch of data is not worth a system call.
const SHORTEST_STRETCH: u64 = 1 << 20;

impl FileWriter<'_> {
    /// A failure is left for the writes to meet, since they find their own room.
    pub(super) fn reserve_room(&self, target: &mut Target, chunks: &ChunkWindow) {
        // Several files could take room which is only freed as each replaces its old version.
        let [file] = &self.batch.files[..] else { return };
        // Behind a slow store it would gain nothing, and a stopped restore would keep the room.
        if file.site.has_old_content() || self.job.repository.is_slow_to_read() {
            return;
        }
        // Which chunks become holes is not known before they are read.
        if self.job.options.sparse {
            return;
        }
        let mut stretches =
            chunks.stretches().filter(|it| it.end - it.start >= SHORTEST_STRETCH).peekable();
        // Elsewhere it may do harm: btrfs would not compress what goes into reserved room.
        if stretches.peek().is_some()
            && let Ok(handle) = file.open(self.job, &target.layout, &mut target.cursor)
            && is_on_ext4(&handle)
        {
            for stretch in stretches {
                let _ = preallocate(&handle, stretch.start, stretch.end - stretch.start);
            }
        }
    }
}
