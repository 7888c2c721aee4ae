//! Makes, removes and finds btrfs subvolumes. The structures are those of `linux/btrfs.h`.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::io::Errno;
use rustix::ioctl::{Opcode, opcode};

const GROUP: u8 = 0x94;
const READ_ONLY: u64 = 1 << 1;

/// The argument of one request, which is made of integers alone. `OPCODE` holds its size.
trait Request {
    const OPCODE: Opcode;
}

#[repr(C)]
struct CreateSnapshot {
    source: i64,
    transaction: u64,
    flags: u64,
    unused: [u64; 4],
    name: [u8; 4040],
}

impl Request for CreateSnapshot {
    const OPCODE: Opcode = opcode::write::<Self>(GROUP, 23);
}

#[repr(C)]
struct DestroySnapshot {
    unused: i64,
    name: [u8; 4088],
}

impl Request for DestroySnapshot {
    const OPCODE: Opcode = opcode::write::<Self>(GROUP, 15);
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Child {
    subvolume: u64,
    folder: u64,
}

#[repr(C)]
struct ListChildren {
    /// The kernel moves this on, for the next request.
    first_subvolume: u64,
    children: [Child; 255],
    count: u8,
    padding: [u8; 7],
}

impl Request for ListChildren {
    const OPCODE: Opcode = opcode::read_write::<Self>(GROUP, 61);
}

#[repr(C)]
struct LocateChild {
    folder: u64,
    subvolume: u64,
    name: [u8; 256],
    /// Empty, or with a slash at its end.
    folder_path: [u8; 3824],
}

impl Request for LocateChild {
    const OPCODE: Opcode = opcode::read_write::<Self>(GROUP, 62);
}

#[allow(unsafe_code)]
fn send<R: Request>(folder: BorrowedFd<'_>, request: &mut R) -> rustix::io::Result<()> {
    // SAFETY: the kernel reads and writes only as many bytes as the opcode says, and any bytes are a
    // valid `R`.
    let result = unsafe { libc::ioctl(folder.as_raw_fd(), R::OPCODE as _, request as *mut R) };
    if result >= 0 {
        return Ok(());
    }
    Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO))
}

/// `name`, filled up with NUL bytes.
fn padded<const N: usize>(name: &[u8]) -> io::Result<[u8; N]> {
    if name.len() >= N {
        return Err(Errno::NAMETOOLONG.into());
    }
    let mut field = [0; N];
    field[..name.len()].copy_from_slice(name);
    Ok(field)
}

fn up_to_nul(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// Makes `name` in `folder` a read-only snapshot of the subvolume whose top folder is `top`.
pub fn create_snapshot(top: BorrowedFd<'_>, folder: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    let mut request = CreateSnapshot {
        source: top.as_raw_fd().into(),
        transaction: 0,
        flags: READ_ONLY,
        unused: [0; 4],
        name: padded(name)?,
    };
    Ok(send(folder, &mut request)?)
}

pub fn destroy_snapshot(folder: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    let mut request = DestroySnapshot { unused: 0, name: padded(name)? };
    Ok(send(folder, &mut request)?)
}

/// The paths, from `folder`, of the subvolumes that lie in it and not in one another.
pub fn subvolumes_in(folder: BorrowedFd<'_>) -> io::Result<Vec<Vec<u8>>> {
    let mut list = ListChildren {
        first_subvolume: 0,
        children: [Child::default(); 255],
        count: 0,
        padding: [0; 7],
    };
    let mut paths = Vec::new();
    loop {
        let has_more = match send(folder, &mut list) {
            Ok(()) => false,
            Err(Errno::OVERFLOW) => true,
            Err(error) => return Err(error.into()),
        };
        for child in &list.children[..usize::from(list.count)] {
            paths.extend(path_of_child(folder, child)?);
        }
        if !has_more {
            return Ok(paths);
        }
    }
}

/// `None` if the child is elsewhere in the subvolume, or has just been removed.
fn path_of_child(folder: BorrowedFd<'_>, child: &Child) -> io::Result<Option<Vec<u8>>> {
    let mut request = LocateChild {
        folder: child.folder,
        subvolume: child.subvolume,
        name: [0; 256],
        folder_path: [0; 3824],
    };
    match send(folder, &mut request) {
        Ok(()) => Ok(Some([up_to_nul(&request.folder_path), up_to_nul(&request.name)].concat())),
        Err(Errno::ACCESS | Errno::NOENT) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
