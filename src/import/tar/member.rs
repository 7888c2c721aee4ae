//! What one member of an archive is.

use std::io::Read;

use tar::EntryType;

use super::archive::{Archive, Headers, malformed};
use super::attributes::{Attributes, attributes_of, mode_for_acl};
use super::listing::Listing;
use super::sparse::DataMap;
use super::volume::CONTINUED_FILE;
use crate::common::{ByteString, Time};
use crate::error::{Error, Result, damaged};
use crate::snapshot::{Body, Content, Entry, Flags, OwnerNames};

// GNU tar's own types of member.
const FOLDER_WITH_LISTING: u8 = b'D';
const VOLUME_LABEL: u8 = b'V';
/// star's type for a file of which only the metadata has changed since the last dump.
const METADATA_ONLY: u8 = b'I';

pub(super) enum Kind {
    /// A regular file, whose data comes next in the archive.
    File(DataMap),
    /// A further name for the earlier member with this path.
    HardLink(ByteString),
    Folder(Listing),
    /// A symbolic link, a FIFO or a device.
    Other,
    /// It stands for no file.
    Label,
    /// The rest of a file that began in another volume.
    Continued,
    /// A file whose data is in an earlier dump.
    MetadataOnly,
}

pub(super) struct Member {
    /// As the archive has it.
    pub path: ByteString,
    pub kind: Kind,
    /// It has no name yet.
    pub entry: Entry,
    /// What is wrong with an attribute that it has lost.
    pub flaw: Option<Error>,
    /// Where in the archive its data ends.
    pub data_end: u64,
}

fn owner_id(headers: &Headers, key: &str, plain: std::io::Result<u64>) -> Result<u32> {
    // Some programs leave the field blank, and some write `nobody` as -2.
    let id: i64 = headers.records.number(key)?.unwrap_or(plain.unwrap_or(0) as i64);
    match u32::try_from(id).or_else(|_| i32::try_from(id).map(i32::cast_unsigned)) {
        Ok(id) => Ok(id),
        Err(_) => damaged(format!("the archive has a {key} that is out of range")),
    }
}

/// The entry with a member's mode, owner and time. The owner's names go into `owners`.
fn entry_of(headers: &Headers, body: Body, owners: &mut OwnerNames) -> Result<Entry> {
    let Headers { plain, records, .. } = headers;
    let mtime = match records.time("mtime")? {
        Some(time) => time,
        // A time before 1970 is in two's complement.
        None => Time { seconds: plain.mtime().map_err(malformed)? as i64, nanoseconds: 0 },
    };
    let uid = owner_id(headers, "uid", plain.uid())?;
    let gid = owner_id(headers, "gid", plain.gid())?;
    owners.users.add(uid, records.get("uname").or(plain.username_bytes()).unwrap_or_default());
    owners.groups.add(gid, records.get("gname").or(plain.groupname_bytes()).unwrap_or_default());
    let mode = plain.mode().unwrap_or(0) & 0o7777;
    Ok(Entry { uid, gid, ..Entry::synthetic(ByteString::default(), mode, mtime, body) })
}

fn link_target(Headers { plain, records, .. }: &Headers) -> ByteString {
    match records.get("linkpath") {
        Some(target) => target.into(),
        None => plain.link_name_bytes().unwrap_or_default()[..].into(),
    }
}

/// The body of a member; a file's or a folder's is still empty.
fn body_of(headers: &Headers, path: &[u8]) -> Result<Body> {
    let Headers { plain, records, .. } = headers;
    let device_number =
        |key: &str, plain: std::io::Result<Option<u32>>| match records.number(key)? {
            Some(number) => Ok(number),
            None => plain.map(Option::unwrap_or_default).map_err(malformed),
        };
    let major = || device_number("SCHILY.devmajor", plain.device_major());
    let minor = || device_number("SCHILY.devminor", plain.device_minor());
    Ok(match plain.entry_type() {
        EntryType::Symlink => Body::Symlink(link_target(headers)),
        EntryType::Fifo => Body::Fifo,
        EntryType::Char => Body::CharDevice { major: major()?, minor: minor()? },
        EntryType::Block => Body::BlockDevice { major: major()?, minor: minor()? },
        EntryType::Directory => Body::Folder(Content::default()),
        // The oldest archives mark a folder by its name alone.
        kind if kind.as_byte() == FOLDER_WITH_LISTING || kind.is_file() && path.ends_with(b"/") => {
            Body::Folder(Content::default())
        }
        // As POSIX says, an unknown type is a regular file.
        _ => Body::File(Content::default()),
    })
}

/// Whether a member is only the rest of a file, in the words of GNU tar or of star.
fn is_continued(headers: &Headers) -> Result<bool> {
    let offset: Option<u64> = headers.records.number("SCHILY.offset")?;
    Ok(headers.plain.entry_type().as_byte() == CONTINUED_FILE
        || headers.continues.is_some()
        || offset.is_some_and(|offset| offset > 0))
}

/// The next member, or `None` at the end of the archive.
pub(super) fn next(
    archive: &mut Archive<impl Read>,
    owners: &mut OwnerNames,
) -> Result<Option<Member>> {
    let Some(headers) = archive.next_headers()? else { return Ok(None) };
    let Headers { plain, records, .. } = &headers;
    let continues = headers.continues.as_ref().map(|path| &path[..]);
    let path: ByteString =
        match continues.or(records.get("GNU.sparse.name")).or(records.get("path")) {
            Some(path) => path.into(),
            None => plain.path_bytes()[..].into(),
        };
    let entry_type = plain.entry_type();
    let body = body_of(&headers, &path)?;
    // Links, folders and special files have no data, whatever their headers say.
    let is_file = matches!(body, Body::File(_)) && !entry_type.is_hard_link();
    let stored_len = match records.number("size")? {
        _ if !is_file && entry_type.as_byte() != FOLDER_WITH_LISTING => 0,
        Some(len) => len,
        None if entry_type.as_byte() == VOLUME_LABEL => plain.entry_size().unwrap_or(0),
        None => plain.entry_size().map_err(malformed)?,
    };

    let mut data_start = archive.position();
    let kind = match entry_type.as_byte() {
        VOLUME_LABEL => Kind::Label,
        _ if is_continued(&headers)? => Kind::Continued,
        METADATA_ONLY => Kind::MetadataOnly,
        _ if records.get("SCHILY.tarfiletype") == Some(b"meta") => Kind::MetadataOnly,
        FOLDER_WITH_LISTING => Kind::Folder(Listing(archive.read_up_to(stored_len)?)),
        _ if entry_type.is_hard_link() => Kind::HardLink(link_target(&headers)),
        _ if entry_type.is_gnu_sparse() => {
            let map = DataMap::of_old_gnu(archive, &headers, stored_len)?;
            data_start = archive.position();
            Kind::File(map)
        }
        _ if is_file => Kind::File(DataMap::of_file(archive, &headers, stored_len)?),
        _ if matches!(body, Body::Folder(_)) => Kind::Folder(Listing::in_records(records)),
        _ => Kind::Other,
    };
    let mut entry = match kind {
        Kind::Label | Kind::Continued => {
            Entry::synthetic(ByteString::default(), 0, Time::default(), body)
        }
        _ => entry_of(&headers, body, owners)?,
    };
    let Attributes { xattrs, flaw } = attributes_of(records);
    entry.mode = mode_for_acl(entry.mode, records, &xattrs);
    entry.xattrs = xattrs;
    if flaw.is_some() {
        entry.flags.set(Flags::UNSETTLED);
    }
    Ok(Some(Member { path, kind, entry, flaw, data_end: data_start.saturating_add(stored_len) }))
}
