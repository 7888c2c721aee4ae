//! The screen that lists the keys.

use super::page::Page;

const TEXT: &str = "\
Up, Down, j, k     choose a row; also PgUp, PgDn, Home and End
Enter, Right, l    open a snapshot or a folder, or list a file's versions
Left, Esc, h       go back
s, t, a, n         sort by size, stored, added or name
v                  list the versions of a file or a folder
Space              mark or unmark a path or a version
u                  unmark all, in every snapshot
r                  restore what is marked, or else the chosen row
q                  quit

Size     The size of the files.
Stored   About what they take in the repository. A chunk that the snapshot
         uses several times is divided equally among those uses.
Added    The part of that which no earlier snapshot has.

A restore never replaces a file. Each path keeps its folders below the target.
Paths from several snapshots go into one folder for each snapshot.";

pub fn page() -> Page {
    Page {
        title: " seqbak  keys".to_owned(),
        rows: TEXT.lines().map(String::from).collect(),
        keys: " any key goes back",
        ..Page::default()
    }
}
