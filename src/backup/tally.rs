//! Counts the entries of each source, so that a later backup can tell when one has been emptied.

use crate::snapshot::Source;

#[derive(Clone, Copy, Default)]
struct SourceTally {
    /// The entries other than folders that have been saved.
    files: u64,
    has_omission: bool,
}

/// The counts of all sources. An entry counts for every source that it lies in.
pub(super) struct SourceTallies {
    by_source: Vec<SourceTally>,
    /// The numbers of the sources that the scan is in.
    enclosing: Vec<usize>,
}

impl SourceTallies {
    pub fn new(source_count: usize) -> Self {
        Self { by_source: vec![SourceTally::default(); source_count], enclosing: Vec::new() }
    }

    pub fn enter_source(&mut self, number: usize) {
        self.enclosing.push(number);
    }

    pub fn leave_source(&mut self) {
        self.enclosing.pop();
    }

    /// Counts a saved entry. `own_source` is its number, if it is a source itself.
    pub fn count_file(&mut self, own_source: Option<usize>) {
        for &number in self.enclosing.iter().chain(&own_source) {
            self.by_source[number].files += 1;
        }
    }

    pub fn count_omission(&mut self, own_source: Option<usize>) {
        for &number in self.enclosing.iter().chain(&own_source) {
            self.by_source[number].has_omission = true;
        }
    }

    /// A dump counts only for itself, or it would hide that the source around it is empty.
    pub fn count_dump(&mut self, number: usize) {
        self.by_source[number].files += 1;
    }

    pub fn count_failed_dump(&mut self, number: usize) {
        self.by_source[number].has_omission = true;
    }

    /// Puts the counts into the sources' records. One that only seems empty gets no count.
    pub fn record(&self, sources: &mut [Source]) {
        for (source, tally) in sources.iter_mut().zip(&self.by_source) {
            let was_unreadable = tally.files == 0 && tally.has_omission;
            source.files = if was_unreadable { None } else { Some(tally.files) };
        }
    }
}
