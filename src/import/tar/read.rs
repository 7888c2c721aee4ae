//! Feeds the data of each member as it comes, and their entries once all are known.

use std::fmt::Display;
use std::io::Read;

use foldhash::HashSet;

use super::archive::{Archive, cut_short};
use super::member::{self, Kind, Member};
use super::sparse::DataMap;
use super::tree::MemberTree;
use super::volume::{Part, UnbrokenData};
use crate::common::{ByteString, join_paths};
use crate::error::{Error, Result, damaged, refused};
use crate::ingest::{Feed, KeptContent};
use crate::repo::{Repository, TreeReader};
use crate::runtime::{Reporter, Silent};
use crate::snapshot::{EarlierFiles, Omission, Omissions, OwnerNames};

/// An incremental archive lacks most files, so only this many get a warning each.
const NAMED_ABSENCES: usize = 10;

/// What an archive has held, apart from its tree.
pub(super) struct Contents {
    pub sources: Vec<ByteString>,
    pub owners: OwnerNames,
    pub omissions: Omissions,
    /// Whether other archives hold the rest of the sources.
    pub is_part: bool,
}

/// Reads one archive.
pub(super) struct ArchiveReader<'a, R> {
    archive: Archive<R>,
    /// The folder of the snapshot in which the members go.
    top: &'a ByteString,
    reporter: &'a dyn Reporter,
    earlier: EarlierFiles<'a>,
    earlier_trees: TreeReader<'a>,
    tree: MemberTree,
    omissions: Omissions,
    /// The paths of all omissions, of which `omissions` lists only the first.
    lacking: HashSet<ByteString>,
}

impl<'a, R: Read> ArchiveReader<'a, R> {
    pub fn new(
        repository: &'a Repository,
        input: R,
        top: &'a ByteString,
        earlier: EarlierFiles<'a>,
    ) -> Result<Self> {
        Ok(Self {
            archive: Archive::new(input),
            top,
            reporter: &*repository.context.reporter,
            earlier,
            earlier_trees: TreeReader::new(repository)?,
            tree: MemberTree::new(),
            omissions: Omissions::default(),
            lacking: HashSet::default(),
        })
    }

    pub fn feed_all(mut self, feed: &mut Feed<'_>) -> Result<Contents> {
        let mut owners = OwnerNames::default();
        while let Some(member) = member::next(&mut self.archive, &mut owners)? {
            feed.check_cancel()?;
            self.take(feed, member)?;
        }
        if let Some(cause) = self.archive.flaw.take() {
            self.omit(self.top.clone(), &cause);
        }
        let is_part = self.omit_what_other_archives_hold();
        if self.tree.is_empty() {
            return refused(
                "the archive has no members that can be imported, so no snapshot was saved",
            );
        }
        for path in &self.lacking {
            self.tree.mark_lacking(path);
        }
        self.tree.feed(feed)?;
        Ok(Contents { sources: self.tree.sources(), owners, omissions: self.omissions, is_part })
    }

    /// Records what the archive says that it lacks. Returns whether there is any such thing.
    fn omit_what_other_archives_hold(&mut self) -> bool {
        if let Some(part) = self.archive.part {
            self.omit(self.top.clone(), &part);
        }
        let mut absent = self.tree.listed_but_absent();
        absent.retain(|path| !self.lacking.contains(path));
        let is_part = self.archive.part.is_some() || !absent.is_empty();
        for (number, path) in absent.into_iter().enumerate() {
            let reporter: &dyn Reporter =
                if number < NAMED_ABSENCES { self.reporter } else { &Silent };
            let reason = "the archive lists it but lacks it, as an incremental one does with unchanged files";
            self.lacking.insert(path.clone());
            self.omissions.add(reporter, Omission { path, reason: reason.into() });
        }
        is_part
    }

    fn take(&mut self, feed: &mut Feed<'_>, member: Member) -> Result<()> {
        let Member { path: name, kind, entry, flaw, data_end } = member;
        let path = join_paths(self.top, &name);
        let added = match kind {
            Kind::File(map) => {
                let content = self.feed_data(feed, &path, &map, data_end)?;
                self.tree.add(&path, entry, Some(content))
            }
            Kind::HardLink(target) => self.tree.link(&path, &join_paths(self.top, &target)),
            Kind::Folder(listing) => self.tree.add_folder(&path, entry, listing),
            Kind::Other => self.tree.add(&path, entry, None),
            Kind::Label => {
                self.archive.part = self.archive.part.or(Part::of_label(&name));
                Ok(())
            }
            Kind::Continued => {
                self.archive.part = Some(Part::LaterVolume);
                damaged("its start is in another volume")
            }
            Kind::MetadataOnly => {
                self.archive.part = self.archive.part.or(Some(Part::Incremental));
                damaged("the archive has only its metadata")
            }
        };
        if let Some(cause) = added.err().or(flaw) {
            self.omit(path, &cause);
        }
        self.archive.skip_to(data_end)
    }

    fn feed_data(
        &mut self,
        feed: &mut Feed<'_>,
        path: &[u8],
        map: &DataMap,
        data_end: u64,
    ) -> Result<KeptContent> {
        if let Some(earlier) = self.earlier.version_of(&mut self.earlier_trees, path, map.size)? {
            feed.follow(&earlier)?;
        }
        let stored_len = data_end.saturating_sub(self.archive.position());
        let mut data = UnbrokenData::new(&mut self.archive, stored_len);
        let mut position = 0;
        for range in &map.ranges {
            feed.hole(range.start - position)?;
            let len = range.end - range.start;
            if feed.data(&mut data, len)?.map_err(Error::cannot("read the archive"))? < len {
                return cut_short();
            }
            position = range.end;
        }
        feed.hole(map.size - position)?;
        feed.keep_content()
    }

    fn omit(&mut self, path: ByteString, cause: &dyn Display) {
        self.lacking.insert(path.clone());
        self.omissions
            .add(self.reporter, Omission { path, reason: cause.to_string().as_str().into() });
    }
}
