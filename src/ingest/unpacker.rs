//! Feeds a compressed file as its plain content and its segments.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::Arc;

use bytes::Bytes;

use super::Feed;
use crate::common::path_and_parents;
use crate::error::Result;
use crate::fs::{EntryPaths, ExcludePatterns};
use crate::parse::Pattern;
use crate::repo::{Format, Repository, content_name, follow_recipe, record};
use crate::runtime::{OwnedWorkers, Pending, memory};
use crate::snapshot::{LARGEST_RECIPE, LARGEST_SEGMENT, Segment};
use crate::unpack::{Draft, HEAD_LEN, Splitter, UnpackedSegment, WINDOW, is_worth_unpacking};

/// The files that are to be unpacked. The patterns are read as those of excludes are.
#[derive(Clone, Debug, Default)]
pub struct UnpackPatterns(Arc<ExcludePatterns>);

impl UnpackPatterns {
    pub fn new(patterns: &[Pattern]) -> Result<Self> {
        Ok(Self(Arc::new(ExcludePatterns::new(patterns)?)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Only those who ask for unpacking get the format that shuts out seqbak 1.1.
    pub fn format_of_new_repository(&self) -> Format {
        if self.is_empty() { Format::default() } else { Format::V3 }
    }

    /// Fails if there are patterns, and the repository's format has no unpacked files.
    pub fn check_format(&self, repository: &Repository) -> Result<()> {
        if self.is_empty() { Ok(()) } else { repository.require_unpacking() }
    }

    /// A pattern that matches the file decides, or else one for the nearest folder above it.
    pub fn choose(&self, file: EntryPaths<'_>) -> bool {
        if self.is_empty() {
            return false;
        }
        let mut on_disk = path_and_parents(file.on_disk);
        let mut below_source = path_and_parents(file.below_source);
        let mut ways_up = path_and_parents(file.in_snapshot).enumerate();
        let found = ways_up.find_map(|(steps, in_snapshot)| {
            let on_disk = on_disk.next().unwrap_or_default();
            let below_source = below_source.next().unwrap_or_default();
            self.0.find(EntryPaths { on_disk, in_snapshot, below_source }, steps > 0)
        });
        found.is_some_and(|found| found.positive)
    }

    /// The same for a file that has no other path than that in the snapshot.
    pub fn choose_path(&self, path: &[u8]) -> bool {
        self.choose(EntryPaths { on_disk: path, in_snapshot: path, below_source: path })
    }
}

/// A segment that is known to rebuild.
struct Proven {
    segment: UnpackedSegment,
    hash: [u8; 32],
    recipe: Option<Bytes>,
}

/// The recipe as it is to be stored, provided that it then gives the original back.
fn proven_recipe(segment: &UnpackedSegment) -> Option<Bytes> {
    let UnpackedSegment { original, plain, recipe, .. } = segment;
    let recipe = record::encode(recipe.as_ref()?).ok()?;
    let fits = recipe.len() <= LARGEST_RECIPE && plain.len() <= LARGEST_SEGMENT;
    let is_right = fits && follow_recipe(&recipe, plain, original.len()).ok()? == *original;
    is_right.then(|| recipe.into())
}

impl Proven {
    fn of(draft: Draft) -> Self {
        let segment = draft.finish();
        let hash = content_name(&segment.original);
        let recipe = proven_recipe(&segment);
        let has_failed = recipe.is_none() && segment.recipe.is_some();
        let proven = Self { segment, hash, recipe };
        if has_failed { proven.into_verbatim() } else { proven }
    }

    fn into_verbatim(self) -> Self {
        Self { segment: self.segment.into_verbatim(), recipe: None, ..self }
    }
}

/// What has been fed of one file.
#[derive(Default)]
struct Progress {
    size: u64,
    plain_len: u64,
    /// The end of the plain content.
    history: Vec<u8>,
    is_gunzipped: bool,
    ends_in_stream: bool,
}

impl Feed<'_> {
    /// Adds all of `input` as the current file, unpacked if its beginning looks worth it. Returns how
    /// much came. The inner error is the source's.
    pub fn unpack_if_worthwhile(&mut self, input: &mut impl Read) -> Result<io::Result<u64>> {
        let mut head = Vec::new();
        if let Err(error) = input.take(HEAD_LEN as u64).read_to_end(&mut head) {
            return Ok(Err(error));
        }
        // A terminal would be asked again after its end.
        let rest_len = if head.len() < HEAD_LEN { 0 } else { u64::MAX };
        let all = &mut head.chain(input.take(rest_len));
        if is_worth_unpacking(&head) { self.unpack(all) } else { self.data(all, u64::MAX) }
    }

    /// The same for input whose beginning has been looked at.
    pub fn unpack(&mut self, input: &mut impl Read) -> Result<io::Result<u64>> {
        let threads = self.repository().context.threads;
        let mut splitter = Splitter::new(input);
        let mut under_way: VecDeque<Pending<Proven>> = VecDeque::new();
        let mut progress = Progress { is_gunzipped: true, ..Progress::default() };
        self.begin_unpacked();
        loop {
            match splitter.next_draft() {
                Ok(Some(draft)) => {
                    let start = || OwnedWorkers::start("unpack", threads);
                    let workers = self.unpack_workers.get_or_insert_with(start);
                    under_way.push_back(workers.run(move || Proven::of(draft)));
                }
                Ok(None) => break,
                Err(error) => return Ok(Err(error)),
            }
            if under_way.len() >= threads + memory::SPARE_SEGMENTS
                && let Some(oldest) = under_way.pop_front()
            {
                self.add_proven(oldest.wait()?, &mut progress)?;
            }
        }
        for pending in under_way {
            self.add_proven(pending.wait()?, &mut progress)?;
        }
        self.end_unpacked(progress.is_gunzipped && !progress.ends_in_stream)?;
        Ok(Ok(progress.size))
    }

    fn add_proven(&mut self, mut proven: Proven, progress: &mut Progress) -> Result<()> {
        self.check_cancel()?;
        // If the segment before is stored as it is, the plain content lacks what this one goes on from.
        if !progress.history.ends_with(&proven.segment.plain[..proven.segment.history_len()]) {
            proven = proven.into_verbatim();
        }
        let Proven { segment, hash, recipe } = proven;
        let history_len = segment.history_len();
        let new_plain = &segment.plain[history_len..];
        self.plain(new_plain)?;
        let record = Segment {
            size: segment.original.len() as u32,
            hash,
            plain_start: progress.plain_len - history_len as u64,
            plain_len: segment.plain.len() as u32,
            recipe: None,
        };
        progress.size += u64::from(record.size);
        progress.plain_len += new_plain.len() as u64;
        progress.is_gunzipped &= segment.is_gunzipped;
        progress.ends_in_stream = segment.ends_in_stream;
        progress.history.extend_from_slice(&new_plain[new_plain.len().saturating_sub(WINDOW)..]);
        progress.history.drain(..progress.history.len().saturating_sub(WINDOW));
        self.segment(record, recipe)
    }
}
