//! The chosen row of a list, and the part of the list that is on the screen.

use std::ops::Range;

/// A way to choose another row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Move {
    Up,
    Down,
    PageUp,
    PageDown,
    First,
    Last,
}

/// Where the user is in one list.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    pub position: usize,
    first_shown: usize,
}

impl Cursor {
    pub fn at(position: usize) -> Self {
        Self { position, first_shown: 0 }
    }

    /// Moves in a list of `len` rows, of which `height` fit on the screen.
    pub fn go(&mut self, step: Move, len: usize, height: usize) {
        let wanted = match step {
            Move::Up => self.position.saturating_sub(1),
            Move::Down => self.position + 1,
            Move::PageUp => self.position.saturating_sub(height),
            Move::PageDown => self.position + height,
            Move::First => 0,
            Move::Last => len,
        };
        self.position = wanted.min(len.saturating_sub(1));
    }

    /// Scrolls as little as it takes to show the chosen row, and returns the rows to show.
    pub fn scroll(&mut self, len: usize, height: usize) -> Range<usize> {
        let least = (self.position + 1).saturating_sub(height);
        let most = self.position.min(len.saturating_sub(height));
        self.first_shown = self.first_shown.min(most).max(least).min(len);
        self.first_shown..len.min(self.first_shown + height)
    }
}
