//! Finds what is not zeros in a part of a file or a block device, and makes it zeros.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::error::Cancelled;
use crate::runtime::Cancel;
use crate::sys::{data_from, punch_hole};

/// How much is read at once.
const BLOCK: u64 = 1 << 20;
/// File systems and thin volumes give out their room in multiples of this.
const PAGE: u64 = 4096;

/// The pages in a range that hold anything but zeros, a block's worth at a time.
pub struct NonZeroPages<'a> {
    file: &'a File,
    unread: Range<u64>,
    buffer: Vec<u8>,
}

impl<'a> NonZeroPages<'a> {
    pub fn new(file: &'a File, range: Range<u64>) -> Self {
        Self { file, unread: range, buffer: Vec::new() }
    }
}

impl Iterator for NonZeroPages<'_> {
    /// The runs of such pages in one block, which may be none. A block that cannot be read is one run.
    type Item = Vec<Range<u64>>;

    fn next(&mut self) -> Option<Self::Item> {
        let start = data_from(self.file, self.unread.start)?;
        if start >= self.unread.end {
            return None;
        }
        let block = start..self.unread.end.min((start + 1).next_multiple_of(BLOCK));
        self.buffer.resize((block.end - start) as usize, 0);
        let end = match self.file.read_at(&mut self.buffer, start) {
            // What is past the end reads as zeros once the file has grown.
            Ok(0) => return None,
            Ok(count) => start + count as u64,
            Err(_) => {
                self.unread.start = block.end;
                return Some(vec![block]);
            }
        };
        self.unread.start = end;

        let mut runs: Vec<Range<u64>> = Vec::new();
        let mut page = start..start;
        while page.end < end {
            page = page.end..end.min((page.end + 1).next_multiple_of(PAGE));
            let bytes = &self.buffer[(page.start - start) as usize..(page.end - start) as usize];
            if bytes.iter().fold(0, |all, byte| all | byte) == 0 {
                continue;
            }
            match runs.last_mut() {
                Some(run) if run.end == page.start => run.end = page.end,
                _ => runs.push(page.clone()),
            }
        }
        Some(runs)
    }
}

pub(super) fn holds_zeros(
    file: &File,
    range: Range<u64>,
    cancel: &Cancel,
) -> Result<bool, Cancelled> {
    for runs in NonZeroPages::new(file, range) {
        cancel.check()?;
        if !runs.is_empty() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Makes zeros of one of the runs of [`NonZeroPages`], and gives its room back where that is
/// possible. Returns how many bytes had to be written.
pub fn clear_run(file: &File, run: Range<u64>) -> io::Result<u64> {
    let len = run.end - run.start;
    if punch_hole(file, run.start, len).is_ok() {
        return Ok(0);
    }
    file.write_all_at(&vec![0; len as usize], run.start)?;
    Ok(len)
}
