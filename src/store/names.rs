//! Which names in a repository's folders are seqbak's own.
//!
//! File servers and people leave other things there, such as `@eaDir` and `lost+found`, and nothing
//! about those may fail a listing. One of our own that cannot be examined must fail it: it may only
//! be out of reach, and must not count as absent.

use super::FileKind;

fn is_hex(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// Whether a name in `packs/` or `parity/` is that of one of their subfolders.
pub fn is_subfolder(name: &str) -> bool {
    is_hex(name, 2)
}

/// Whether a name is that of a finished file of this kind, on which some command may depend.
pub fn is_own_file(kind: FileKind, name: &str) -> bool {
    match kind {
        FileKind::Key | FileKind::Pack | FileKind::Snapshot | FileKind::Parity => is_hex(name, 64),
        FileKind::Checkpoint | FileKind::ResticPack | FileKind::ResticIndex => is_hex(name, 64),
        FileKind::Copy => name.split_once('-').is_some_and(|(_, id)| is_hex(id, 64)),
        FileKind::Forgotten => name.split_once('_').is_some_and(|(id, _)| is_hex(id, 64)),
        FileKind::Lock => name
            .split_once('_')
            .is_some_and(|(word, _)| ["shared", "editing", "pruning", "exclusive"].contains(&word)),
        // `config` is read by its name, and nothing needs a label or what was set aside.
        FileKind::Top | FileKind::Label | FileKind::Damaged => false,
    }
}
