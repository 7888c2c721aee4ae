//! Which bytes a server has sent, when it answers a request for a range with 200 and not with 206.

use http::{HeaderMap, HeaderName, header};

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// The first byte that a request asks for, if it asks for a range.
pub fn first_wanted(request: &HeaderMap) -> Option<u64> {
    let range = text(request, header::RANGE)?.strip_prefix("bytes=")?;
    let (first, _) = range.split_once('-')?;
    first.parse().ok()
}

/// The first byte that an answer holds, if its `Content-Range` tells, and fits its length.
pub fn first_sent(answer: &HeaderMap) -> Option<u64> {
    let content_range = text(answer, header::CONTENT_RANGE)?.trim().strip_prefix("bytes ")?;
    let (range, _) = content_range.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let first: u64 = first.parse().ok()?;
    let last: u64 = last.parse().ok()?;
    let len: u64 = text(answer, header::CONTENT_LENGTH)?.parse().ok()?;
    let end = last.checked_add(1)?;
    (len > 0 && first.checked_add(len)? == end).then_some(first)
}
