//! Reading files, with many requests in flight.

use std::collections::VecDeque;

use super::protocol::status;
use super::session::{Session, other};
use super::wire::{BLOCK, Reply, Request};
use crate::store::{StoreError, StoreErrorKind, StoreResult};

impl Session<'_> {
    pub fn read(&self, path: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>> {
        let open = self.send(Request::Open(path));
        let stat = self.send(Request::Stat(path));
        let file = self.opened(open)?.map_err(Reply::into_error)?;
        let size = match self.wait(stat)? {
            Reply::Attributes(found) if found.is_folder() => return Err(other("it is a folder")),
            Reply::Attributes(found) => found.size.ok_or(other("the server tells no size"))?,
            reply => return Err(reply.into_error()),
        };
        let end = offset.saturating_add(len).min(size).max(offset);
        let mut data = Vec::new();
        let room = usize::try_from(end - offset).unwrap_or(usize::MAX);
        data.try_reserve_exact(room).map_err(|_| other("it does not fit in memory"))?;

        let ask = |offset, len: usize| {
            (self.send(Request::Read { handle: file.id(), offset, len: len as u32 }), offset, len)
        };
        let mut asked = VecDeque::new();
        let mut next = offset;
        loop {
            while next < end && asked.len() < self.window() {
                let len = self.context.download.slice((end - next).min(BLOCK as u64) as usize);
                self.stop_timer.pass(&self.context.download, len)?;
                asked.push_back(ask(next, len));
                next += len as u64;
            }
            let Some((ticket, at, wanted)) = asked.pop_front() else { return Ok(data) };
            match self.wait(ticket)? {
                Reply::Data(block) if (1..=wanted).contains(&block.len()) => {
                    data.extend_from_slice(&block);
                    if block.len() < wanted {
                        // A server may send less than asked, even before the end of the file.
                        asked.push_front(ask(at + block.len() as u64, wanted - block.len()));
                    }
                }
                Reply::Status { code: status::END, .. } => return Ok(data),
                Reply::Status { code: status::FAILURE, .. } => {
                    let message = format!("the server failed to read byte {at}");
                    return Err(StoreError::new(StoreErrorKind::Unreadable, message));
                }
                reply => return Err(reply.into_error()),
            }
        }
    }
}
