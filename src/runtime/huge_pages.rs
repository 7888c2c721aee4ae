//! Large buffers that cost few page faults.

use std::collections::TryReserveError;

const HUGE_PAGE: usize = 2 << 20;

/// A vector of `len` copies of `value`, which the kernel is asked to back with huge pages. It is for
/// memory that is all going to be used, and at once.
#[allow(unsafe_code)]
pub fn vec_on_huge_pages<T: Clone>(value: T, len: usize) -> Result<Vec<T>, TryReserveError> {
    let mut vector: Vec<T> = Vec::new();
    vector.try_reserve_exact(len)?;
    let start: *mut u8 = vector.as_mut_ptr().cast();
    let unaligned_len = start.align_offset(HUGE_PAGE);
    let aligned_len = (len * size_of::<T>()).saturating_sub(unaligned_len) / HUGE_PAGE * HUGE_PAGE;
    // SAFETY: the range lies within the vector's allocation, and this advice changes no content.
    // If it is refused, the memory is only slower.
    unsafe {
        libc::madvise(start.wrapping_add(unaligned_len).cast(), aligned_len, libc::MADV_HUGEPAGE)
    };
    vector.resize(len, value);
    Ok(vector)
}
