//! Reads a set of data chunks, and fetches and decodes each frame that they need only once.

mod round;

use foldhash::HashMap;

use self::round::Round;
use super::copies::{CopyChooser, wrong_length};
use crate::error::{Error, Result};
use crate::repo::{ChunkId, ChunkKind, FrameKey, Repository};

/// Where the bytes of a wanted chunk belong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Destination {
    /// The caller's number for a file or a buffer.
    pub output: u32,
    pub offset: u64,
}

/// The bytes of one or more chunks that follow each other in an output. They have been checked
/// against their ids.
pub struct Piece<'a> {
    pub offset: u64,
    pub data: &'a [u8],
}

/// Takes the chunks of a window as they are read. Each reading thread has a sink of its own, and
/// each wanted chunk is either delivered or reported lost, once.
pub trait ChunkSink {
    /// Takes all that one frame has for one output.
    fn deliver(&mut self, output: u32, pieces: &[Piece<'_>]) -> Result<()>;

    /// Hears that no good copy could be found of a chunk for this output.
    fn lose(&mut self, output: u32, damage: Error) -> Result<()>;
}

/// How much work a read took.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadCost {
    pub bytes_fetched: u64,
    pub frames_decoded: u64,
}

impl std::ops::AddAssign for ReadCost {
    fn add_assign(&mut self, more: Self) {
        self.bytes_fetched += more.bytes_fetched;
        self.frames_decoded += more.frames_decoded;
    }
}

/// The frame number of a chunk for which no copy is known.
const NO_FRAME: u32 = u32::MAX;

struct WantedChunk {
    id: ChunkId,
    len: u32,
    destination: Destination,
    /// The copy to try in this round: a number in the round's frames, and a position in that frame.
    frame: u32,
    position: u32,
    /// Whether the sink has heard of it.
    is_settled: bool,
}

/// The data chunks that someone wants, each with the place where it belongs.
#[derive(Default)]
pub struct ChunkWindow {
    wanted: Vec<WantedChunk>,
}

impl ChunkWindow {
    /// Adds a chunk, which is expected to be `len` bytes long.
    pub fn want(&mut self, id: ChunkId, len: u64, destination: Destination) {
        // No chunk is that long, so such a length is reported as damage.
        let len = u32::try_from(len).unwrap_or(u32::MAX);
        let chunk =
            WantedChunk { id, len, destination, frame: NO_FRAME, position: 0, is_settled: false };
        self.wanted.push(chunk);
    }

    /// The memory that the list of wanted chunks takes.
    pub fn weight(&self) -> usize {
        size_of_val(&self.wanted[..])
    }

    /// Reads all wanted chunks on several threads, and gives them to sinks in no particular order.
    ///
    /// It goes in rounds. The first nearly always delivers everything; later ones try other copies
    /// of what it did not, and follow a prune that is under way.
    pub fn read<S: ChunkSink>(
        mut self,
        repository: &Repository,
        new_sink: impl Fn() -> Result<S> + Sync,
    ) -> Result<ReadCost> {
        let mut copies = CopyChooser::new(repository, ChunkKind::Data);
        let mut sink = new_sink()?;
        let mut cost = ReadCost::default();
        while !self.wanted.is_empty() {
            let frames = self.choose_copies(&copies, &mut sink)?;
            let wanted_before = self.wanted.len();
            if !frames.is_empty() {
                cost += Round::new(repository, &mut copies).run(
                    &frames,
                    &mut self.wanted,
                    &new_sink,
                )?;
            }
            self.wanted.retain(|chunk| !chunk.is_settled);
            if self.wanted.len() < wanted_before {
                copies.reset_searches();
            } else if frames.is_empty() && !copies.search_again()? {
                break;
            }
        }
        for chunk in &self.wanted {
            sink.lose(chunk.destination.output, copies.explain_loss(&chunk.id)?)?;
        }
        Ok(cost)
    }

    /// Chooses a copy of each chunk, and sorts the chunks by frame. Returns the frames to read.
    fn choose_copies(
        &mut self,
        copies: &CopyChooser<'_>,
        sink: &mut impl ChunkSink,
    ) -> Result<Vec<FrameKey>> {
        let mut frames = Vec::new();
        let mut numbers: HashMap<FrameKey, u32> = HashMap::default();
        for chunk in &mut self.wanted {
            chunk.frame = NO_FRAME;
            let Some(copy) = copies.choose(&chunk.id)? else { continue };
            if copy.entry().len != chunk.len {
                chunk.is_settled = true;
                sink.lose(chunk.destination.output, wrong_length(&chunk.id))?;
                continue;
            }
            chunk.position = copy.position;
            chunk.frame = *numbers.entry(copy.frame.key()).or_insert_with(|| {
                frames.push(copy.frame.key());
                frames.len() as u32 - 1
            });
        }

        let sorted = in_reading_order(&frames);
        let mut new_numbers = vec![0; frames.len()];
        for (new_number, key) in sorted.iter().enumerate() {
            new_numbers[numbers[key] as usize] = new_number as u32;
        }
        for chunk in self.wanted.iter_mut().filter(|chunk| chunk.frame != NO_FRAME) {
            chunk.frame = new_numbers[chunk.frame as usize];
        }
        self.wanted.sort_unstable_by_key(|chunk| (chunk.frame, chunk.destination));
        Ok(sorted)
    }
}

/// Sorts frames pack by pack, with the packs in the order in which they are first needed.
fn in_reading_order(frames: &[FrameKey]) -> Vec<FrameKey> {
    let mut first_use = HashMap::default();
    for (number, frame) in frames.iter().enumerate() {
        first_use.entry(frame.pack).or_insert(number);
    }
    let mut sorted = frames.to_vec();
    sorted.sort_by_cached_key(|frame| (first_use[&frame.pack], frame.ordinal));
    sorted
}
