//! Rebuilds the segments of unpacked files from their chunks, on several threads.

use std::collections::VecDeque;

use bytes::Bytes;

use super::queue::ChunkQueue;
use crate::error::{Error, Result, damaged};
use crate::repo::{ChunkEntry, ChunkId, ReadCost, content_name, record};
use crate::runtime::{OwnedWorkers, Pending, memory};
use crate::unpack::SegmentRecipe;

/// All that is needed to rebuild one segment.
#[derive(Clone, serde::Serialize)]
pub struct SegmentOrder {
    pub size: u32,
    pub hash: [u8; 32],
    /// Its plain content is `plain_len` bytes of these, after the first `skipped_len`.
    pub plain_chunks: Vec<ChunkEntry>,
    pub skipped_len: usize,
    pub plain_len: usize,
    pub recipe: Option<ChunkEntry>,
}

/// The original that an encoded `recipe` makes of `plain`. It may be wrong.
pub fn follow_recipe(recipe: &[u8], plain: &[u8], size: usize) -> Result<Vec<u8>> {
    let recipe: SegmentRecipe = record::decode(recipe).map_err(|it| it.within("a recipe"))?;
    recipe.rebuild(plain, size).ok_or_else(|| Error::damaged("a recipe does not fit its content"))
}

impl SegmentOrder {
    pub fn chunks(&self) -> impl Iterator<Item = &ChunkEntry> {
        self.plain_chunks.iter().chain(&self.recipe)
    }

    /// The segment's original bytes, checked against its hash. `chunks` are those that it names.
    pub fn rebuild(&self, mut chunks: Vec<Bytes>) -> Result<Bytes> {
        let recipe = self.recipe.and_then(|_| chunks.pop());
        let covering = Bytes::from(chunks.concat());
        drop(chunks);
        if covering.len() < self.skipped_len + self.plain_len {
            return damaged("a segment reaches past the end of its plain content");
        }
        let mut original = covering.slice(self.skipped_len..self.skipped_len + self.plain_len);
        if let Some(recipe) = recipe {
            original = follow_recipe(&recipe, &original, self.size as usize)?.into();
        }
        if original.len() != self.size as usize || content_name(&original) != self.hash {
            return damaged("a segment that was rebuilt does not match its hash");
        }
        Ok(original)
    }
}

/// A [`ChunkQueue`] that takes segments too.
pub struct PartQueue<'a> {
    chunks: ChunkQueue<'a>,
    /// The oldest parts, which are all segments.
    under_way: VecDeque<Pending<Result<Bytes>>>,
    /// The parts after those. `None` is a chunk.
    waiting: VecDeque<Option<Box<SegmentOrder>>>,
    /// Started for the first segment.
    workers: Option<OwnedWorkers>,
}

impl<'a> PartQueue<'a> {
    pub fn new(chunks: ChunkQueue<'a>) -> Self {
        Self { chunks, under_way: VecDeque::new(), waiting: VecDeque::new(), workers: None }
    }

    pub fn is_full(&self) -> bool {
        self.chunks.is_full()
    }

    pub fn cost(&self) -> ReadCost {
        self.chunks.cost()
    }

    pub fn push_chunk(&mut self, id: ChunkId, len: u64) -> Result<()> {
        self.chunks.push(id, len)?;
        self.waiting.push_back(None);
        Ok(())
    }

    /// After an error, nothing more may be pushed.
    pub fn push_segment(&mut self, order: SegmentOrder) -> Result<()> {
        for chunk in order.chunks() {
            self.chunks.push(chunk.id, chunk.len.into())?;
        }
        self.waiting.push_back(Some(Box::new(order)));
        Ok(())
    }

    /// The bytes of the oldest part, checked against its id or hash.
    pub fn pop(&mut self) -> Result<Bytes> {
        let threads = self.chunks.repository.context.threads;
        while self.under_way.len() < threads + memory::SPARE_SEGMENTS
            && let Some(order) = self.waiting.pop_front_if(|part| part.is_some()).flatten()
        {
            // Each must leave the queue, even after one has failed.
            let chunks: Vec<Result<Bytes>> = order.chunks().map(|_| self.chunks.pop()).collect();
            let rebuild = move || order.rebuild(chunks.into_iter().collect::<Result<_>>()?);
            let workers =
                self.workers.get_or_insert_with(|| OwnedWorkers::start("rebuild", threads));
            self.under_way.push_back(workers.run(rebuild));
        }
        if let Some(segment) = self.under_way.pop_front() {
            return segment.wait()?;
        }
        self.waiting.pop_front();
        self.chunks.pop()
    }

    /// Drops the oldest part.
    pub fn skip(&mut self) {
        if self.under_way.pop_front().is_none() {
            let order = self.waiting.pop_front().flatten();
            for _ in 0..order.map_or(1, |order| order.chunks().count()) {
                self.chunks.skip();
            }
        }
    }
}
