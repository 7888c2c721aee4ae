//! Where a statically linked binary looks up hosts, users and groups.

/// Keeps glibc to the sources that are built into it: the files in `/etc`, and DNS.
///
/// For any other that `/etc/nsswitch.conf` names, it would load a module of the machine's own glibc.
/// That can crash if the two versions differ. This must be called before any thread is started.
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
#[allow(unsafe_code)]
pub fn use_built_in() {
    use std::ffi::{c_char, c_int};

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

#[cfg(not(all(target_env = "gnu", target_feature = "crt-static")))]
pub fn use_built_in() {}
