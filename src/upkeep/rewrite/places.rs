//! Where an entry of a snapshot was on the disk and among the sources, as its backup saw it.

use std::collections::BTreeMap;

use crate::common::{ByteString, push_name};
use crate::fs::EntryPaths;
use crate::snapshot::Source;

/// Where one entry is.
#[derive(Clone)]
pub(super) struct EntryPlace {
    pub in_snapshot: ByteString,
    on_disk: ByteString,
    /// The length of the path of the source that it is in. `None` above all sources.
    source_path_len: Option<usize>,
    /// Its position in the list of sources, if it is one.
    pub own_source: Option<usize>,
    pub has_source_below: bool,
}

impl EntryPlace {
    pub fn paths(&self) -> EntryPaths<'_> {
        let below_source = &self.in_snapshot[self.source_path_len.unwrap_or(0)..];
        EntryPaths { on_disk: &self.on_disk, in_snapshot: &self.in_snapshot, below_source }
    }

    pub fn is_in_source(&self) -> bool {
        self.source_path_len.is_some()
    }

    pub fn is_or_holds_source(&self) -> bool {
        self.own_source.is_some() || self.has_source_below
    }
}

/// The sources of one snapshot, by their paths in it.
pub(super) struct SourcePlaces<'s> {
    sources: &'s [Source],
    by_path: BTreeMap<&'s [u8], usize>,
}

fn joined(folder: &ByteString, name: &[u8]) -> ByteString {
    let mut path = folder.0.clone();
    push_name(&mut path, name);
    ByteString(path)
}

impl<'s> SourcePlaces<'s> {
    pub fn new(sources: &'s [Source]) -> Self {
        let paths = sources.iter().map(|source| &source.stored_at()[..]);
        Self { sources, by_path: paths.zip(0..).collect() }
    }

    pub fn root(&self) -> EntryPlace {
        self.with_sources(EntryPlace {
            in_snapshot: "/".into(),
            on_disk: "/".into(),
            source_path_len: None,
            own_source: None,
            has_source_below: false,
        })
    }

    pub fn child(&self, folder: &EntryPlace, name: &[u8]) -> EntryPlace {
        let place = EntryPlace {
            in_snapshot: joined(&folder.in_snapshot, name),
            on_disk: joined(&folder.on_disk, name),
            source_path_len: folder.source_path_len,
            own_source: None,
            has_source_below: false,
        };
        if folder.has_source_below { self.with_sources(place) } else { place }
    }

    /// Fills in what follows from the sources at and below a place.
    fn with_sources(&self, mut place: EntryPlace) -> EntryPlace {
        let first_below = self.first_below(&place.in_snapshot);
        place.has_source_below = first_below.is_some();
        place.own_source = self.by_path.get(&place.in_snapshot[..]).copied();
        if let Some(source) = place.own_source.map(|number| &self.sources[number]) {
            place.source_path_len = Some(place.in_snapshot.len());
            let is_stream = source.origin().is_empty();
            place.on_disk = if is_stream { source.stored_at() } else { source.origin() }.clone();
        } else if !place.is_in_source()
            && let Some(source) = first_below
            && let Some(rest) = source.stored_at().strip_prefix(&place.in_snapshot[..])
            && let Some(on_disk) = source.origin().strip_suffix(rest)
        {
            place.on_disk = on_disk.into();
        }
        place
    }

    fn first_below(&self, folder: &ByteString) -> Option<&'s Source> {
        let prefix = joined(folder, b"");
        let after_prefix = (std::ops::Bound::Excluded(&prefix[..]), std::ops::Bound::Unbounded);
        let (path, &number) = self.by_path.range::<[u8], _>(after_prefix).next()?;
        path.starts_with(&prefix).then(|| &self.sources[number])
    }
}
