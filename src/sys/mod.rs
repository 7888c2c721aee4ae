//! All that only Linux has: its system calls and flags, `/proc`, `/sys` and glibc's settings. The
//! other folders keep to POSIX.

pub mod btrfs;
mod device_users;
mod devices;
mod file_system_types;
mod files;
mod glibc;
mod inode_flags;
mod mount_table;
mod mounts;
pub mod page_cache;
pub mod process;
mod status;
mod xattr;

pub use device_users::user_of_device;
pub use devices::{Storage, is_read_only_device};
pub use file_system_types::{
    comes_with_new_disk, is_on_ext4, is_on_proc, is_on_shared_file_system, pseudo_type,
};
pub use files::{
    HANDLE_ONLY, KEEP_ACCESS_TIME, chmod_at, close, data_from, has_foreign_record_lock, hole_from,
    preallocate, prepare_pages, punch_hole, rename_unless_taken, sync_file_system,
};
pub use glibc::{
    is_address_space_limited, release_large_blocks, spare_address_space, use_built_in_name_services,
};
pub use inode_flags::{InodeFlags, inode_flags, protecting_flags_at, set_inode_flags};
pub use mount_table::{MountTable, mount_source};
pub use mounts::{
    detach_mount, has_subvolume_placeholder, is_mount_point, is_on_btrfs, is_subvolume,
    is_subvolume_placeholder, magic_of, starts_file_system, uuid_of,
};
pub use status::{Identity, Status, birth_time};
pub use xattr::Handle;
