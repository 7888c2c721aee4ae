//! Makes compressed files. All their streams are from GNU gzip.

use std::io::{Seek, Write};
use std::process::Command;

/// The header has no name and no time, and so ten bytes.
pub fn gzip(data: &[u8], flag: &str) -> Vec<u8> {
    let mut input = tempfile::tempfile().unwrap();
    input.write_all(data).unwrap();
    input.rewind().unwrap();
    let output = Command::new("gzip").args(["-n", flag]).stdin(input).output().unwrap();
    assert!(output.status.success());
    output.stdout
}

fn stream_of(gzip: &[u8]) -> &[u8] {
    &gzip[10..gzip.len() - 8]
}

/// A local header of zip, and the stream of a gzip file.
pub fn zip_member(gzip: &[u8]) -> Vec<u8> {
    [b"PK\x03\x04\x14\0\0\0\x08\0", &[0; 16][..], b"\x01\0\0\0n", stream_of(gzip)].concat()
}

/// The streams of some gzip files, framed as `pg_dump -Fc` frames its tables.
pub fn pg_dump(tables: &[Vec<u8>], chunk_len: usize) -> Vec<u8> {
    let number = |value: usize| [&[0][..], &(value as u32).to_le_bytes()].concat();
    let mut dump = b"PGDMP\x01\x0e\0\x04\x08\x01\x01\x01\0\0\0".to_vec();
    for (id, table) in tables.iter().enumerate() {
        dump.extend([&[1][..], &number(id + 1)].concat());
        for chunk in [b"\x78\x9c", stream_of(table), b"sum!"].concat().chunks(chunk_len) {
            dump.extend([&number(chunk.len()), chunk].concat());
        }
        dump.extend(number(0));
    }
    dump
}
