//! Notices the compressed files that are stored anew although they had an earlier version.

use std::cmp::Reverse;

use crate::common::ByteString;
use crate::repo::Writer;
use crate::unpack::{Compressed, is_stored_anew};

/// A compressed file that has gained nothing from its earlier version.
#[derive(Clone, Debug)]
pub struct StoredAnew {
    pub path: ByteString,
    pub size: u64,
    pub kind: Compressed,
}

#[derive(Default)]
enum Current {
    #[default]
    OfNoInterest,
    /// It has an earlier version, and its first chunk is still to come.
    Later,
    Compressed {
        kind: Compressed,
        bytes_before: u64,
    },
}

#[derive(Default)]
pub(super) struct AnewWatch {
    current: Current,
    found: Vec<StoredAnew>,
}

/// The new content that the writer has been given, after deltas.
fn new_bytes(writer: &Writer<'_>) -> u64 {
    let written = writer.written();
    written.data_bytes.saturating_sub(written.delta_saved_bytes)
}

impl AnewWatch {
    pub fn note_earlier_version(&mut self) {
        self.current = Current::Later;
    }

    /// Looks at a chunk of the current file, before the writer gets it.
    pub fn note_chunk(&mut self, writer: &Writer<'_>, chunk: &[u8]) {
        if matches!(self.current, Current::Later) {
            self.current = match Compressed::of(chunk) {
                Some(kind) => Current::Compressed { kind, bytes_before: new_bytes(writer) },
                None => Current::OfNoInterest,
            };
        }
    }

    pub fn forget_file(&mut self) {
        self.current = Current::OfNoInterest;
    }

    pub fn end_file(&mut self, writer: &Writer<'_>, path: &[u8], size: u64) {
        if let Current::Compressed { kind, bytes_before } = std::mem::take(&mut self.current)
            && is_stored_anew(size, new_bytes(writer) - bytes_before)
        {
            self.found.push(StoredAnew { path: path.into(), size, kind });
        }
    }

    /// The largest comes first.
    pub fn finish(mut self) -> Vec<StoredAnew> {
        self.found.sort_by_key(|file| Reverse(file.size));
        self.found
    }
}
