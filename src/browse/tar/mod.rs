//! Writes a stored folder as a POSIX pax archive, with GNU tar's keywords for holes and attributes.

mod members;
mod pax;
mod sparse;

use std::io::{self, Write};

use members::{Member, Members};
use pax::PaxRecords;
use sparse::SparseMap;
use tar::{EntryType, Header};

use super::dump::{DumpError, Holes, write_content};
use crate::common::ByteString;
use crate::repo::{ChunkQueue, TreeReader};
use crate::runtime::memory;
use crate::snapshot::{Body, Entry, ReadAhead};

const BLOCK_BYTES: usize = 512;
/// The size of the name and link fields of a plain header.
const NAME_FIELD_BYTES: usize = 100;
/// The largest size or time that the eleven octal digits of a plain header can hold.
const LARGEST_NUMBER: u64 = (1 << 33) - 1;

/// Writes the folder `top` and all in it, under the name `path`. With an empty path, `top` itself is
/// left out.
pub fn dump_tar(
    trees: &mut TreeReader<'_>,
    top: &Entry,
    path: &[u8],
    out: &mut dyn Write,
) -> Result<(), DumpError> {
    let repository = trees.repository;
    let chunks = ChunkQueue::new(repository, memory::DUMP_QUEUE);
    let mut members = ReadAhead::new(Members::new(top, path), chunks);
    while let Some(member) = members.next_item(trees)? {
        let Some(kind) = entry_type(&member) else {
            let warning = format!("{} is a socket, which tar cannot hold", member.path);
            repository.context.reporter.warn(&warning);
            continue;
        };
        let mut size = 0;
        let mut sparse = None;
        if kind == EntryType::Regular
            && let Some(content) = member.entry.file()
        {
            if let Some(extents) = content.as_it_is() {
                sparse = SparseMap::of(trees, extents)?;
            }
            size = match &sparse {
                Some(map) => map.encoded.len() as u64 + map.data_bytes,
                None => content.size(),
            };
        }

        write_headers(&member, kind, size, sparse.is_some(), out)?;
        let mut holes = Holes::WriteZeros;
        if let Some(map) = &sparse {
            out.write_all(&map.encoded)?;
            holes = Holes::LeaveOut;
        }
        write_content(&mut members, trees, holes, out)?;
        pad(size, out)?;
    }
    Ok(out.write_all(&[0; 2 * BLOCK_BYTES])?)
}

/// The type of a member, or `None` for a socket.
fn entry_type(member: &Member) -> Option<EntryType> {
    Some(match member.entry.body {
        Body::Socket => return None,
        _ if member.linked_to.is_some() => EntryType::Link,
        Body::Symlink(_) => EntryType::Symlink,
        Body::File(_) | Body::UnpackedFile(_) => EntryType::Regular,
        Body::Folder(_) => EntryType::Directory,
        Body::Fifo => EntryType::Fifo,
        Body::CharDevice { .. } => EntryType::Char,
        Body::BlockDevice { .. } => EntryType::Block,
    })
}

fn link_target(member: &Member) -> Option<&ByteString> {
    match (&member.linked_to, &member.entry.body) {
        (Some(target), _) | (None, Body::Symlink(target)) => Some(target),
        _ => None,
    }
}

/// Writes an extended header with the exact values, and then the plain header for old readers.
fn write_headers(
    member: &Member,
    kind: EntryType,
    size: u64,
    is_sparse: bool,
    out: &mut dyn Write,
) -> io::Result<()> {
    let Member { path, entry, .. } = member;
    let mut records = PaxRecords::of(entry);
    let mut header = plain_header(entry);
    if let Body::CharDevice { major, minor } | Body::BlockDevice { major, minor } = entry.body {
        header.set_device_major(major)?;
        header.set_device_minor(minor)?;
    }
    if let Some(target) = link_target(member) {
        fill_name_field(&mut header.as_old_mut().linkname, target);
        if target.len() > NAME_FIELD_BYTES {
            records.add(b"linkpath", &target[..]);
        }
    }

    let mut name = path.to_vec();
    if kind == EntryType::Directory {
        name.push(b'/');
    }
    if is_sparse {
        records.add(b"GNU.sparse.major", "1");
        records.add(b"GNU.sparse.minor", "0");
        records.add(b"GNU.sparse.name", &path[..]);
        records.add(b"GNU.sparse.realsize", entry.size().to_string());
        // A reader that does not know sparse files must not put the map under the real name.
        name = [b"GNUSparseFile.0/", &entry.name[..]].concat();
    } else {
        if name.len() > NAME_FIELD_BYTES {
            records.add(b"path", &name);
        }
        if size > LARGEST_NUMBER {
            records.add(b"size", size.to_string());
        }
    }

    let records_size = records.bytes.len() as u64;
    write_header(plain_header(entry), EntryType::XHeader, b"PaxHeader", records_size, out)?;
    out.write_all(&records.bytes)?;
    pad(records_size, out)?;
    write_header(header, kind, &name, size, out)
}

fn plain_header(entry: &Entry) -> Header {
    let mut header = Header::new_ustar();
    header.set_mode(entry.mode);
    header.set_uid(entry.uid.into());
    header.set_gid(entry.gid.into());
    header.set_mtime(entry.mtime.seconds.clamp(0, LARGEST_NUMBER as i64) as u64);
    header
}

/// Puts as much of `name` into a header's field as fits.
fn fill_name_field(field: &mut [u8; NAME_FIELD_BYTES], name: &[u8]) {
    let len = name.len().min(NAME_FIELD_BYTES);
    field[..len].copy_from_slice(&name[..len]);
}

fn write_header(
    mut header: Header,
    kind: EntryType,
    name: &[u8],
    size: u64,
    out: &mut dyn Write,
) -> io::Result<()> {
    fill_name_field(&mut header.as_old_mut().name, name);
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_cksum();
    out.write_all(header.as_bytes())
}

/// Fills up the last block of something that is `len` bytes long.
fn pad(len: u64, out: &mut dyn Write) -> io::Result<()> {
    let padding = len.next_multiple_of(BLOCK_BYTES as u64) - len;
    out.write_all(&[0; BLOCK_BYTES][..padding as usize])
}
