//! Stops a backup at a chosen place in its sources.

use rustix::process::Signal;
use serde_json::Value;

use super::share::{Quirk, Share};
use super::{KIB, MIB, World, number, wait_until};

/// The backup has read all before the place where it is held, but for its current block.
const MOST_UNREAD: usize = 2 * MIB + 256 * KIB;

impl World {
    /// Those that `snapshots --checkpoints` lists, the oldest first.
    pub fn checkpoints(&self) -> Vec<Value> {
        self.json("snapshots --checkpoints").as_array().unwrap().clone()
    }

    pub fn checkpoint_ids(&self) -> Vec<String> {
        self.checkpoints().iter().map(|it| it["id"].as_str().unwrap().to_owned()).collect()
    }

    /// Runs `line` until it is held at byte `from` of the file `name`, which has `before` bytes of
    /// other files before it. It is killed once it has a checkpoint of that, which is returned.
    pub fn kill_at(
        &self,
        share: &Share,
        line: &str,
        name: &str,
        from: usize,
        before: usize,
    ) -> Value {
        let known = if self.has("repo/config") { self.checkpoint_ids() } else { Vec::new() };
        share.set(Quirk::HeldReads { name: name.into(), from: from as u64 });
        let mut run = self.start(&format!("{line} --checkpoint-every 1ms --read-concurrency 1"));
        wait_until("the held read", || share.reads_waiting() > 0 || run.has_ended());
        assert!(!run.has_ended(), "{}", run.finish().err);
        let is_wanted = |checkpoint: &Value| {
            number(&checkpoint["bytes_done"]) as usize + MOST_UNREAD >= before + from
                && !known.iter().any(|id| checkpoint["id"] == **id)
        };
        wait_until("the checkpoint", || self.checkpoints().iter().any(is_wanted));
        run.signal(Signal::KILL);
        share.set(Quirk::None);
        run.finish();
        self.checkpoints().pop().unwrap()
    }
}
