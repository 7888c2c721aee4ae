//! Finds the snapshots of the target that are nearest in time to a new one. The search takes no longer
//! as the target fills, so a copy of many snapshots costs the same for each.

use std::collections::BTreeMap;

use crate::common::{ByteString, Time};
use crate::error::Result;
use crate::repo::{Repository, SnapshotId};
use crate::snapshot::{Entry, GroupBy, GroupKey, Snapshot, SnapshotFile};

/// So many snapshots on each side are searched for the earlier versions of files.
const MOST_NEIGHBOURS: usize = 500;

/// A snapshot that has been copied, and so can tell what is unchanged in a similar one.
pub(super) struct Guide {
    pub original_root: Entry,
    pub copy: Snapshot,
    /// `None` while the copy waits for its commit.
    pub copy_id: Option<SnapshotId>,
}

impl Guide {
    /// Whether all chunks of the copy are known to be in the target.
    pub fn is_whole(&self, target: &Repository) -> Result<bool> {
        match self.copy_id {
            Some(id) => target.is_whole(id),
            // It was whole when this run stored it.
            None => Ok(!target.has_shunned_pack()?),
        }
    }
}

/// Things in the order of their times. An id tells apart those of one moment.
type Timeline<T> = BTreeMap<(Time, SnapshotId), T>;

/// The `count` things before `time`, and as many from then on.
fn around<T>(timeline: &Timeline<T>, time: Time, count: usize) -> impl Iterator<Item = &T> {
    let moment = (time, SnapshotId(Default::default()));
    let before = timeline.range(..moment).rev().take(count);
    let after = timeline.range(moment..).take(count);
    before.chain(after).map(|(_, thing)| thing)
}

#[derive(Default)]
pub(super) struct Neighbours {
    /// By the host and paths of their originals.
    guides: BTreeMap<GroupKey, Timeline<Guide>>,
    /// What the target has or is about to get, by host.
    snapshots: BTreeMap<ByteString, Timeline<Snapshot>>,
}

impl Neighbours {
    /// Adds a guide, in the place of any that `original` has had.
    pub fn add_guide(&mut self, original: &SnapshotFile, copy: Snapshot, id: Option<SnapshotId>) {
        let guide = Guide { original_root: original.root.clone(), copy, copy_id: id };
        let group = self.guides.entry(GroupBy::default().key(original)).or_default();
        group.insert((original.time, original.id), guide);
    }

    /// A copy that has no id yet goes by that of its original.
    pub fn add_snapshot(&mut self, id: SnapshotId, snapshot: Snapshot) {
        let of_host = self.snapshots.entry(snapshot.hostname.clone()).or_default();
        of_host.insert((snapshot.time, id), snapshot);
    }

    /// The guide of the same host and paths that is nearest in time.
    pub fn guide_for(&self, snapshot: &Snapshot) -> Option<&Guide> {
        let group = self.guides.get(&GroupBy::default().key(snapshot))?;
        let time = snapshot.time.as_nanoseconds();
        around(group, snapshot.time, 1)
            .min_by_key(|guide| guide.copy.time.as_nanoseconds().abs_diff(time))
    }

    /// The snapshots of the same host that are near in time.
    pub fn near(&self, snapshot: &Snapshot) -> impl Iterator<Item = &Snapshot> {
        let time = snapshot.time;
        let of_host = self.snapshots.get(&snapshot.hostname).into_iter();
        of_host.flat_map(move |timeline| around(timeline, time, MOST_NEIGHBOURS))
    }
}
