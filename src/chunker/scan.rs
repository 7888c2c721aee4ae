//! The search for a run, 64 bytes at a time. Every kernel uses it.

use super::kernel::prefetch;
use super::{Mode, Params};

pub(super) const BLOCK: usize = 64;

/// What a kernel does for the scan in its own way.
pub(super) trait BlockOps: Copy {
    /// Bit `k` of the masks says that `bytes[k + 1]` is greater, or less, than `bytes[k]`.
    fn steps(self, bytes: &[u8; BLOCK + 1]) -> (u64, u64);
    /// The position of the set bit that has `rank` set bits below it, which must exist.
    fn select(self, mask: u64, rank: u32) -> u32;
}

/// A scan in progress: `data[at]` is the next byte to compare with the one before it.
struct Scan {
    at: usize,
    run: u32,
    /// Opposing steps left until the next jump.
    until_skip: u32,
}

impl Scan {
    fn start(params: &Params) -> Self {
        // A jump of nothing changes nothing, so it need never trigger.
        let until_skip = if params.skip_size == 0 { u32::MAX } else { params.skip_trigger };
        Self { at: (params.min_size - params.seq_length) as usize, run: 0, until_skip }
    }
}

#[inline(always)]
pub(super) fn find_sequence(ops: impl BlockOps, params: &Params, data: &[u8]) -> Option<usize> {
    // The presets' length is a constant here, which unrolls `run_ends`.
    match (params.mode, params.seq_length) {
        (Mode::Increasing, 5) => scan(ops, params, data, false, 5),
        (Mode::Decreasing, 5) => scan(ops, params, data, true, 5),
        (mode, length) => scan(ops, params, data, mode == Mode::Decreasing, length),
    }
}

#[inline(always)]
fn scan(
    ops: impl BlockOps,
    params: &Params,
    data: &[u8],
    flip: bool,
    length: u32,
) -> Option<usize> {
    let Scan { mut at, mut run, mut until_skip } = Scan::start(params);
    let skip = params.skip_size as usize;
    let end = data.len().min(params.max_size as usize);
    // From one landing to the next, where half of all steps oppose.
    let hop = skip + 2 * params.skip_trigger.min(1 << 16) as usize;
    for n in 0..AHEAD {
        prefetch_landing(data, at + n * hop);
    }
    while at < end
        && let Some(block) = data[at - 1..].first_chunk()
    {
        let (rising, falling) = ops.steps(block);
        let (with, against) = if flip { (falling, rising) } else { (rising, falling) };

        let mut ends = run_ends(with, length);
        if run + with.trailing_ones() >= length {
            ends |= 1 << (length - run - 1);
        }
        let opposing = against.count_ones();
        if ends != 0 {
            let first = ends.trailing_zeros();
            // Of a run's end and a jump in one block, the earlier wins.
            if (against & ((1 << first) - 1)).count_ones() < until_skip {
                let len = at + first as usize + 1;
                return (len <= end).then_some(len);
            }
        }
        if opposing >= until_skip {
            at += ops.select(against, until_skip - 1) as usize + skip + 1;
            run = 0;
            until_skip = params.skip_trigger;
            prefetch_landing(data, at + (AHEAD - 1) * hop);
        } else {
            // A block of nothing but steps "with" has returned above, so no run spans three blocks.
            run = with.leading_ones();
            until_skip -= opposing;
            at += BLOCK;
            prefetch(data, at + NEXT_SCAN_DISTANCE);
        }
    }
    if at < end { scan_bytes(params, data, Scan { at, run, until_skip }) } else { None }
}

/// Goes on through the last bytes of an input, which do not fill a block.
fn scan_bytes(params: &Params, data: &[u8], scan: Scan) -> Option<usize> {
    let Scan { mut at, mut run, mut until_skip } = scan;
    let data = &data[..data.len().min(params.max_size as usize)];
    // Inverting every byte turns falling into rising.
    let flip = if params.mode == Mode::Decreasing { u8::MAX } else { 0 };
    while at < data.len() {
        let before = data[at - 1] ^ flip;
        let byte = data[at] ^ flip;
        // Arithmetic, because a branch on the direction would be mispredicted half the time.
        run = (run + 1) & u32::from(byte > before).wrapping_neg();
        until_skip -= u32::from(byte < before);
        at += 1;
        if run == params.seq_length {
            return Some(at);
        }
        if until_skip == 0 {
            until_skip = params.skip_trigger;
            at += params.skip_size as usize;
        }
    }
    None
}

/// Bit `k` says that `length` set bits of `steps` end at bit `k`.
#[inline(always)]
pub(super) fn run_ends(mut steps: u64, length: u32) -> u64 {
    let mut covered = 1;
    while covered < length {
        let shift = covered.min(length - covered);
        steps &= steps << shift;
        covered += shift;
    }
    steps
}

/// The scan jumps, so the CPU cannot guess what it reads next; this many landings are asked for early.
const AHEAD: usize = 6;
/// Cache lines for each. Text has many equal bytes, so it is scanned further and lands later.
const LINES: usize = 7;
/// Data with few opposing steps is scanned without jumps. Asking this far ahead also covers the first
/// bytes that the next chunk's scan reads, with the default minimum size of 8 KiB.
const NEXT_SCAN_DISTANCE: usize = 11 << 10;

#[inline(always)]
fn prefetch_landing(data: &[u8], at: usize) {
    for line in 0..LINES {
        prefetch(data, at + line * BLOCK);
    }
}

/// [`BlockOps::select`] without `pdep`: find the byte by prefix sums, then look the bit up.
#[inline(always)]
pub(super) fn select_by_table(mask: u64, rank: u32) -> u32 {
    const ONES: u64 = 0x0101_0101_0101_0101;
    const TOPS: u64 = ONES << 7;
    static BIT_OF_RANK: [[u8; 8]; 256] = {
        let mut table = [[0; 8]; 256];
        let mut cell = 0;
        while cell < 256 * 8 {
            let byte = cell / 8;
            let bit = cell % 8;
            if byte >> bit & 1 == 1 {
                table[byte][(byte & ((1 << bit) - 1)).count_ones() as usize] = bit as u8;
            }
            cell += 1;
        }
        table
    };
    let pairs = mask - (mask >> 1 & (ONES * 0x55));
    let nibbles = (pairs & (ONES * 0x33)) + (pairs >> 2 & (ONES * 0x33));
    let sums = ((nibbles + (nibbles >> 4)) & (ONES * 0x0F)).wrapping_mul(ONES);
    let shift = ((((u64::from(rank) * ONES) | TOPS) - sums) & TOPS).count_ones() * 8;
    let below = (sums << 8 >> shift) as u8;
    let byte = (mask >> shift) as u8;
    shift + u32::from(BIT_OF_RANK[usize::from(byte)][usize::from(rank as u8 - below) & 7])
}
