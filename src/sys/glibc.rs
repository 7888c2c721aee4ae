//! Settings of the C library: its allocator, and where a static binary looks up hosts, users and groups.

use std::ffi::c_int;

use rustix::process::{Resource, getrlimit};

const M_MMAP_THRESHOLD: c_int = -3;
const M_ARENA_MAX: c_int = -8;

/// If this fails, the run only takes more memory.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
fn tune_allocator(parameter: c_int, value: c_int) {
    // SAFETY: This is glibc's declaration. The function takes no pointer, and locks the heap itself.
    unsafe extern "C" {
        safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    }
    mallopt(parameter, value);
}

#[cfg(not(target_env = "gnu"))]
fn tune_allocator(_: c_int, _: c_int) {}

/// Has each block of a megabyte or more given back to the system when it is freed.
///
/// glibc would keep them in the heap of the thread that made them. A command that starts new threads
/// for each of many snapshots would then hold the memory of several.
pub fn release_large_blocks() {
    tune_allocator(M_MMAP_THRESHOLD, 1_000_000);
}

/// Whether there is a limit such as `ulimit -v` sets.
pub fn is_address_space_limited() -> bool {
    getrlimit(Resource::As).current.is_some()
}

/// Under such a limit, has all threads share one heap. glibc would reserve 64 MiB for each, however
/// little it uses. This must be called before any thread is started.
pub fn spare_address_space() {
    if is_address_space_limited() {
        tune_allocator(M_ARENA_MAX, 1);
    }
}

/// Keeps a static glibc to the sources that are built into it: the files in `/etc`, and DNS.
///
/// For any other that `/etc/nsswitch.conf` names, it would load a module of the machine's own glibc.
/// That can crash if the two versions differ. This must be called before any thread is started.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
pub fn use_built_in_name_services() {
    use std::ffi::c_char;

    // SAFETY: This is the declaration in glibc's nss.h.
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
    }
    for (database, sources) in
        [(c"hosts", c"files dns"), (c"passwd", c"files"), (c"group", c"files")]
    {
        // SAFETY: Both strings end in a NUL and live for ever, and no look-up is under way.
        unsafe { __nss_configure_lookup(database.as_ptr(), sources.as_ptr()) };
    }
}

#[cfg(not(target_env = "gnu"))]
pub fn use_built_in_name_services() {}
