//! Writes a stored folder as a POSIX pax archive, with GNU tar's keywords for holes and attributes.

use std::fmt::Write as _;
use std::io::Write;

use foldhash::HashMap;
use tar::{EntryType, Header};

use super::{DumpError, dump_file};
use crate::common::{Escaped, Text};
use crate::error::Error;
use crate::repo::ChunkReader;
use crate::snapshot::{Body, Content, Entry, Extents, Walk};

const BLOCK: usize = 512;

/// The records of one extended header.
#[derive(Default)]
struct Pax(Vec<u8>);

impl Pax {
    fn add(&mut self, key: &[u8], value: impl AsRef<[u8]>) {
        // The length counts its own digits.
        let rest = key.len() + value.as_ref().len() + 3;
        let len = rest + (rest + rest.to_string().len()).to_string().len();
        self.0.extend([format!("{len} ").as_bytes(), key, b"=", value.as_ref(), b"\n"].concat());
    }

    fn describe(entry: &Entry) -> Self {
        let mut pax = Self::default();
        let time = entry.mtime.as_nanoseconds();
        let (sign, whole, fraction) = (
            if time < 0 { "-" } else { "" },
            time.abs() / 1_000_000_000,
            time.abs() % 1_000_000_000,
        );
        pax.add(b"mtime", format!("{sign}{whole}.{fraction:09}"));
        pax.add(b"uid", entry.uid.to_string());
        pax.add(b"gid", entry.gid.to_string());
        for xattr in &entry.xattrs {
            let escape = |&byte: &u8| {
                if matches!(byte, b'%' | b'=') {
                    format!("%{byte:02X}").into_bytes()
                } else {
                    vec![byte]
                }
            };
            pax.add(
                &[b"SCHILY.xattr.".to_vec(), xattr.name.iter().flat_map(escape).collect()].concat(),
                &xattr.value[..],
            );
            if let Some(which) = xattr.name.strip_prefix(b"system.posix_acl_") {
                pax.add(&[b"SCHILY.acl.", which].concat(), acl_text(&xattr.value));
            }
        }
        pax
    }
}

/// The text form of an ACL in the kernel's encoding: a version, then (tag, rights, id) entries.
fn acl_text(value: &[u8]) -> String {
    let mut text = String::new();
    for &[tag, _, rights, _, id @ ..] in value.get(4..).unwrap_or_default().as_chunks::<8>().0 {
        let who =
            if matches!(tag, 2 | 8) { u32::from_le_bytes(id).to_string() } else { String::new() };
        let class = match tag {
            1 | 2 => "user",
            4 | 8 => "group",
            16 => "mask",
            _ => "other",
        };
        let rights: String = [(4, 'r'), (2, 'w'), (1, 'x')]
            .iter()
            .map(|&(bit, letter)| if rights & bit == 0 { '-' } else { letter })
            .collect();
        let _ = writeln!(text, "{class}:{who}:{rights}");
    }
    text
}

/// For a file with holes: the map that goes before its data, and the length of that data.
fn sparse_map(
    reader: &mut ChunkReader<'_>,
    content: &Content,
) -> Result<Option<(Vec<u8>, u64)>, Error> {
    let (mut extents, mut stretches) = (Extents::new(content), Vec::<(u64, u64)>::new());
    while let Some((offset, extent)) = extents.next(reader)? {
        match stretches.last_mut() {
            _ if extent.id.is_none() => {}
            Some((start, len)) if *start + *len == offset => *len += extent.len,
            _ => stretches.push((offset, extent.len)),
        }
    }
    let data: u64 = stretches.iter().map(|(_, len)| len).sum();
    // GNU tar reads each stretch but the last in whole blocks.
    if data == content.size()
        || stretches.iter().rev().skip(1).any(|(_, len)| len % BLOCK as u64 != 0)
    {
        return Ok(None);
    }
    stretches.push((content.size(), 0));
    let lines = stretches.iter().map(|(offset, len)| format!("{offset}\n{len}\n"));
    let mut map = [format!("{}\n", stretches.len())]
        .into_iter()
        .chain(lines)
        .collect::<String>()
        .into_bytes();
    map.resize(map.len().next_multiple_of(BLOCK), 0);
    Ok(Some((map, data)))
}

struct Archive<'a, 'r> {
    reader: &'a mut ChunkReader<'r>,
    out: &'a mut dyn Write,
    /// The first path of each hard-linked inode.
    linked: HashMap<[u8; 16], Text>,
}

impl Archive<'_, '_> {
    fn pad(&mut self, len: u64) -> std::io::Result<()> {
        self.out.write_all(&[0; BLOCK][..(len.next_multiple_of(BLOCK as u64) - len) as usize])
    }

    /// The fixed fields are for old readers; the extended header before has the exact values.
    fn header(
        &mut self,
        mut header: Header,
        kind: EntryType,
        name: &[u8],
        size: u64,
    ) -> std::io::Result<()> {
        let field = &mut header.as_old_mut().name;
        field[..name.len().min(100)].copy_from_slice(&name[..name.len().min(100)]);
        header.set_entry_type(kind);
        header.set_size(size);
        header.set_cksum();
        self.out.write_all(header.as_bytes())
    }

    fn add(&mut self, path: &[u8], entry: &Entry) -> Result<(), DumpError> {
        let mut header = Header::new_ustar();
        header.set_mode(entry.mode);
        header.set_uid(entry.uid.into());
        header.set_gid(entry.gid.into());
        header.set_mtime(entry.mtime.seconds.clamp(0, (1 << 33) - 1) as u64);
        let (plain, mut pax) = (header.clone(), Pax::describe(entry));
        let first = entry
            .link_group
            .map(|group| self.linked.entry(group).or_insert_with(|| path.into()).clone());
        let (kind, link) = match (&entry.body, first.as_ref().filter(|first| first[..] != *path)) {
            (Body::Socket, _) => {
                self.reader
                    .repository
                    .context
                    .reporter
                    .warn(&format!("{} is a socket, which tar cannot hold", Escaped(path)));
                return Ok(());
            }
            (_, Some(first)) => (EntryType::Link, Some(first)),
            (Body::Symlink(target), _) => (EntryType::Symlink, Some(target)),
            (Body::File(_), _) => (EntryType::Regular, None),
            (Body::Folder(_), _) => (EntryType::Directory, None),
            (Body::Fifo, _) => (EntryType::Fifo, None),
            (Body::CharDevice { .. }, _) => (EntryType::Char, None),
            (Body::BlockDevice { .. }, _) => (EntryType::Block, None),
        };
        if let Body::CharDevice { major, minor } | Body::BlockDevice { major, minor } = entry.body {
            header.set_device_major(major)?;
            header.set_device_minor(minor)?;
        }
        if let Some(link) = link {
            header.as_old_mut().linkname[..link.len().min(100)]
                .copy_from_slice(&link[..link.len().min(100)]);
            if link.len() > 100 {
                pax.add(b"linkpath", &link[..]);
            }
        }
        let name = [path, if kind == EntryType::Directory { b"/" } else { b"" }].concat();
        let content = entry.file().filter(|_| kind == EntryType::Regular);
        let sparse = content.map(|content| sparse_map(self.reader, content)).transpose()?.flatten();
        let size = sparse
            .as_ref()
            .map_or(content.map_or(0, Content::size), |(map, data)| map.len() as u64 + data);
        if sparse.is_some() {
            pax.add(b"GNU.sparse.major", "1");
            pax.add(b"GNU.sparse.minor", "0");
            pax.add(b"GNU.sparse.name", path);
            pax.add(b"GNU.sparse.realsize", entry.size().to_string());
        } else if name.len() > 100 {
            pax.add(b"path", &name);
        }
        if size >= 1 << 33 && sparse.is_none() {
            pax.add(b"size", size.to_string());
        }

        self.header(plain, EntryType::XHeader, b"PaxHeader", pax.0.len() as u64)?;
        self.out.write_all(&pax.0)?;
        self.pad(pax.0.len() as u64)?;
        // A reader that does not know sparse files must not put the map under the real name.
        self.header(
            header,
            kind,
            &if sparse.is_some() { [b"GNUSparseFile.0/", &entry.name[..]].concat() } else { name },
            size,
        )?;
        if let Some(content) = content {
            self.out.write_all(sparse.as_ref().map_or(&[], |(map, _)| map))?;
            dump_file(self.reader, content, sparse.is_none(), self.out)?;
        }
        Ok(self.pad(size)?)
    }
}

/// Writes `top` and all in it, under the name `path`. With an empty path, `top` itself is left out.
pub fn dump_tar(
    reader: &mut ChunkReader<'_>,
    top: &Entry,
    path: &[u8],
    out: &mut dyn Write,
) -> Result<(), DumpError> {
    let mut archive = Archive { reader, out, linked: HashMap::default() };
    if !path.is_empty() {
        archive.add(path, top)?;
    }
    let mut walk = Walk::new(top, path);
    while let Some(entry) =
        top.folder().map(|_| walk.next_entry(archive.reader)).transpose()?.flatten()
    {
        archive.add(walk.path().strip_prefix(b"/").unwrap_or(walk.path()), &entry)?;
        entry.folder().map_or(Ok(()), |content| walk.descend(content))?;
    }
    Ok(archive.out.write_all(&[0; 2 * BLOCK])?)
}
