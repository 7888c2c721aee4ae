//! The frames that other threads are reading while the caller works on earlier ones.

use std::collections::VecDeque;
use std::sync::Arc;

use super::loader::{Arrival, FrameLoader, Order};
use crate::error::Result;
use crate::repo::FrameKey;
use crate::repo::ReadCost;
use crate::runtime::{Cancel, OwnedWorkers, Pending};

/// One request to the store.
struct Request {
    frames: Vec<FrameKey>,
    /// The memory that those take.
    weight: usize,
    arrivals: Pending<Result<Vec<Arrival>>>,
}

pub(super) struct UnderWay {
    pub loader: Arc<FrameLoader>,
    pub cost: ReadCost,
    /// In the order in which they are expected to be needed.
    requests: VecDeque<Request>,
    /// They are started when there first is something to read ahead.
    workers: Option<OwnedWorkers>,
    is_abandoned: Cancel,
}

impl UnderWay {
    pub fn new(loader: FrameLoader) -> Self {
        Self {
            loader: Arc::new(loader),
            cost: ReadCost::default(),
            requests: VecDeque::new(),
            workers: None,
            is_abandoned: Cancel::default(),
        }
    }

    pub fn has(&self, frame: FrameKey) -> bool {
        self.requests.iter().any(|request| request.frames.contains(&frame))
    }

    /// How many requests are taken when `frame` is needed: those up to its own, or else all. So
    /// what has been read in vain does not stay in the way.
    fn count_until(&self, frame: FrameKey) -> usize {
        let own = self.requests.iter().position(|request| request.frames.contains(&frame));
        own.map_or(self.requests.len(), |own| own + 1)
    }

    /// The weight of the requests that are taken when `frame` is needed.
    pub fn weight_until(&self, frame: FrameKey) -> usize {
        self.requests.range(..self.count_until(frame)).map(|request| request.weight).sum()
    }

    /// The weight of the others.
    pub fn weight_after(&self, frame: FrameKey) -> usize {
        self.requests.range(self.count_until(frame)..).map(|request| request.weight).sum()
    }

    /// Has some frames read, which are expected to be needed in this order.
    pub fn start(&mut self, orders: Vec<Order>) {
        for order in &orders {
            self.cost +=
                ReadCost { bytes_fetched: order.frame.stored_len.into(), frames_decoded: 1 };
        }
        let requests = self.loader.group_by_request(orders);
        let is_alone = requests.len() == 1 && self.requests.is_empty();
        for orders in requests {
            let frames = orders.iter().map(|order| order.frame.key()).collect();
            let weight = orders.iter().map(Order::weight).sum();
            let loader = self.loader.clone();
            let is_abandoned = self.is_abandoned.clone();
            let load = move || {
                is_abandoned.check()?;
                loader.load(orders)
            };
            let arrivals = if is_alone { Pending::ready(load()) } else { self.workers().run(load) };
            self.requests.push_back(Request { frames, weight, arrivals });
        }
    }

    fn workers(&mut self) -> &OwnedWorkers {
        self.workers.get_or_insert_with(|| OwnedWorkers::start("load", self.loader.readers()))
    }

    /// Waits for `frame`. Returns the frames that were asked for before it or with it, and then itself.
    pub fn take_until(&mut self, frame: FrameKey) -> Result<Vec<Arrival>> {
        let mut arrivals = Vec::new();
        for request in self.requests.drain(..self.count_until(frame)) {
            arrivals.extend(request.arrivals.wait()??);
        }
        arrivals.sort_by_key(|arrival| arrival.frame.key() == frame);
        Ok(arrivals)
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.is_abandoned.request();
    }
}
