//! The figures of an entry, and the orders in which entries are listed.

use std::cmp::Reverse;
use std::ops::AddAssign;

use crate::common::ByteString;

/// The figures of one entry, with all below it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sizes {
    /// The size of the files.
    pub total: u64,
    /// These two have fractions, since a chunk may have more uses than bytes.
    pub(super) stored: f64,
    pub(super) added: f64,
}

impl Sizes {
    /// An estimate of what it takes in the repository.
    pub fn stored(&self) -> u64 {
        self.stored.round() as u64
    }

    /// The part of that which no earlier snapshot needs.
    pub fn added(&self) -> u64 {
        self.added.round() as u64
    }
}

impl AddAssign for Sizes {
    fn add_assign(&mut self, more: Self) {
        self.total = self.total.saturating_add(more.total);
        self.stored += more.stored;
        self.added += more.added;
    }
}

/// How the entries of a folder are sorted. By a figure, the largest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Size,
    Stored,
    Added,
    Name,
}

impl Order {
    /// The figure that goes with this order.
    pub fn figure(self, sizes: &Sizes) -> u64 {
        match self {
            Self::Size | Self::Name => sizes.total,
            Self::Stored => sizes.stored(),
            Self::Added => sizes.added(),
        }
    }

    pub fn sort(self, rows: &mut [Row]) {
        let rank =
            |row: &Row| Reverse(if self == Self::Name { 0 } else { self.figure(&row.sizes) });
        rows.sort_unstable_by(|one, other| (rank(one), &one.name).cmp(&(rank(other), &other.name)));
    }
}

/// One entry of a folder, with its figures.
#[derive(Clone, Debug)]
pub struct Row {
    pub name: ByteString,
    /// As [`Body::kind_name`](crate::snapshot::Body::kind_name) gives it.
    pub kind: &'static str,
    pub sizes: Sizes,
    /// For a folder, the number of its subtotal.
    pub(super) subtotal: Option<u32>,
}

impl Row {
    pub fn is_folder(&self) -> bool {
        self.subtotal.is_some()
    }
}
