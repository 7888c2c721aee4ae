//! Feeds the data of each member as it comes, and their entries once all are known.

use std::io::Read;

use super::archive::{Archive, cut_short};
use super::earlier::EarlierFiles;
use super::member::{self, Kind, Member};
use super::sparse::DataMap;
use super::tree::MemberTree;
use crate::backup::Findings;
use crate::common::{ByteString, join_paths};
use crate::error::{Error, Result, damaged, refused};
use crate::ingest::{Feed, KeptContent};
use crate::repo::Repository;
use crate::runtime::Reporter;
use crate::snapshot::{Entry, Omission, OwnerNames};

/// A smaller file is not worth looking up in the earlier snapshot.
const SMALLEST_FOLLOWED_FILE: u64 = 4 << 10;

/// What an archive has held, apart from its tree.
pub(super) struct Contents {
    pub sources: Vec<ByteString>,
    pub owners: OwnerNames,
    pub findings: Findings,
}

/// Reads one archive.
pub(super) struct ArchiveReader<'a, R> {
    archive: Archive<R>,
    /// The folder of the snapshot in which the members go.
    top: &'a ByteString,
    reporter: &'a dyn Reporter,
    earlier: EarlierFiles<'a>,
    tree: MemberTree,
    findings: Findings,
}

impl<'a, R: Read> ArchiveReader<'a, R> {
    pub fn new(
        repository: &'a Repository,
        input: R,
        top: &'a ByteString,
        earlier: Option<&'a Entry>,
    ) -> Result<Self> {
        Ok(Self {
            archive: Archive::new(input),
            top,
            reporter: &*repository.context.reporter,
            earlier: EarlierFiles::new(repository, earlier)?,
            tree: MemberTree::new(),
            findings: Findings::default(),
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
        if self.tree.is_empty() {
            return refused(
                "the archive has no members that can be imported, so no snapshot was saved",
            );
        }
        for omission in &self.findings.omissions {
            self.tree.mark_lacking(&omission.path);
        }
        self.tree.feed(feed)?;
        Ok(Contents { sources: self.tree.sources(), owners, findings: self.findings })
    }

    fn take(&mut self, feed: &mut Feed<'_>, member: Member) -> Result<()> {
        let Member { path, kind, entry, flaw, data_end } = member;
        let path = join_paths(self.top, &path);
        let added = match kind {
            Kind::File(map) => {
                let content = self.feed_data(feed, &path, &map)?;
                self.tree.add(&path, entry, Some(content))
            }
            Kind::HardLink(target) => self.tree.link(&path, &join_paths(self.top, &target)),
            Kind::Other => self.tree.add(&path, entry, None),
            Kind::Label => Ok(()),
            Kind::Continued => damaged("its start is in another volume"),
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
    ) -> Result<KeptContent> {
        if map.size >= SMALLEST_FOLLOWED_FILE
            && let Some(earlier) = self.earlier.version_of(path)?
        {
            feed.follow(&earlier)?;
        }
        let mut position = 0;
        for range in &map.ranges {
            feed.hole(range.start - position)?;
            let len = range.end - range.start;
            if feed.data(&mut self.archive, len)?.map_err(Error::cannot("read the archive"))? < len
            {
                return cut_short();
            }
            position = range.end;
        }
        feed.hole(map.size - position)?;
        feed.keep_content()
    }

    fn omit(&mut self, path: ByteString, cause: &Error) {
        self.findings
            .omit(self.reporter, Omission { path, reason: cause.to_string().as_str().into() });
    }
}
