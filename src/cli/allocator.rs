//! A setting of the C library's allocator.

/// Has each block of a megabyte or more given back to the system when it is freed.
///
/// glibc would keep them in the heap of the thread that made them. A command that starts new threads
/// for each of many snapshots would then hold the memory of several.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
pub fn release_large_blocks() {
    use std::ffi::c_int;

    const M_MMAP_THRESHOLD: c_int = -3;
    // SAFETY: This is glibc's declaration. The function takes no pointer, and locks the heap itself.
    unsafe extern "C" {
        safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    }
    // If it fails, the run only takes more memory.
    mallopt(M_MMAP_THRESHOLD, 1_000_000);
}

#[cfg(not(target_env = "gnu"))]
pub fn release_large_blocks() {}
