//! Decides from the latest chunks how much effort the next one is worth.

/// After this many chunks in a row without a delta, the data is taken to be really new, and only one
/// in as many is tried.
const PATIENCE: u64 = 16;

/// The chunks since the last duplicate.
#[derive(Default)]
pub(super) struct Streak {
    has_delta: bool,
    /// The chunks since the last delta.
    misses: u64,
}

impl Streak {
    pub fn note_delta(&mut self) {
        self.has_delta = true;
        self.misses = 0;
    }

    pub fn note_miss(&mut self) {
        self.misses += 1;
    }

    pub fn is_worth_a_try(&self) -> bool {
        self.misses < PATIENCE || self.misses.is_multiple_of(PATIENCE)
    }

    /// A try in step takes the frame at the position, so these grow ever rarer. A large file that is
    /// wholly new then does not have all of its earlier version read.
    pub fn is_worth_a_try_in_step(&self) -> bool {
        let one_in = (self.misses / PATIENCE).next_power_of_two();
        self.misses.is_multiple_of(one_in)
    }

    /// A changed chunk that may be a lone one is not worth reading a frame a second time.
    pub fn is_worth_reading_again(&self) -> bool {
        self.has_delta || self.misses > 0
    }
}
