//! The cut rule one byte at a time. The vector kernels use it for the last bytes of an input.

use super::{Mode, Params, SCORE_ADDEND, SCORE_FACTOR, WINDOW};

/// A scan in progress: `data[at]` is the next byte to compare with the one before it.
#[derive(Clone, Copy)]
pub(super) struct Scan {
    pub at: usize,
    pub run: u32,
    /// Opposing steps left until the next jump.
    pub until_skip: u32,
}

impl Scan {
    pub fn start(params: &Params) -> Self {
        // A jump of nothing changes nothing, so it need never trigger.
        let until_skip = if params.skip_size == 0 { u32::MAX } else { params.skip_trigger };
        Self { at: (params.min_size - params.seq_length) as usize, run: 0, until_skip }
    }
}

pub(super) fn find_sequence(params: &Params, data: &[u8], scan: Scan) -> Option<usize> {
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

pub(super) fn lowest_window(region: &[u8]) -> usize {
    let mut lowest = u32::MAX;
    let mut best = 0;
    for (at, window) in region.windows(WINDOW).enumerate() {
        let word = u32::from_le_bytes([window[0], window[1], window[2], window[3]]);
        let score = word.wrapping_add(SCORE_ADDEND).wrapping_mul(SCORE_FACTOR);
        if score < lowest {
            lowest = score;
            best = at;
        }
    }
    best
}
