//! Keeps the downloads from a remote store in proportion to the upload that deltas save.

use crate::repo::Frame;

/// This many bytes may be downloaded for each one that deltas save.
const DOWNLOAD_PER_BYTE_SAVED: u64 = 4;
/// To find out whether deltas pay, frames may be fetched on credit where changes are dense: this
/// much at first, and more for each so many bytes that are stored whole.
const FIRST_CREDIT: u64 = 4 << 20;
const WHOLE_BYTES_PER_CREDIT: u64 = 64;
/// Less data than this does not show how dense the changes are, unless its frame is as small.
const TELLING_LEN: u64 = 1 << 20;

/// The stretch of the source that is about to be stored.
#[derive(Clone, Copy, Default)]
pub(super) struct Outlook {
    /// Its length, unchanged files included.
    pub len: u64,
    /// The length of its chunks that the repository lacks.
    pub new_len: u64,
}

#[derive(Default)]
pub(super) struct Budget {
    pub outlook: Outlook,
    downloaded: u64,
    /// An estimate of the upload that deltas have saved.
    pub saved: u64,
    pub stored_whole: u64,
}

impl Budget {
    /// Counts the download of a frame, unless it is not allowed. Returns whether it is.
    pub fn pay_for(&mut self, frame: &Frame) -> bool {
        let mut limit = DOWNLOAD_PER_BYTE_SAVED * self.saved;
        if self.would_pay(frame) {
            limit += FIRST_CREDIT + self.stored_whole / WHOLE_BYTES_PER_CREDIT;
        }
        let downloaded = self.downloaded + u64::from(frame.stored_len);
        if downloaded > limit {
            return false;
        }
        self.downloaded = downloaded;
        true
    }

    /// Whether a frame would be worth its download if every new chunk found its base there.
    fn would_pay(&self, frame: &Frame) -> bool {
        let old_len = self.outlook.len.max(frame.raw_len.min(TELLING_LEN));
        self.outlook.new_len * DOWNLOAD_PER_BYTE_SAVED >= old_len
    }
}
