//! The note on compressed files that gain nothing from their earlier versions.

use crate::support::*;

const PG_15: &[u8] = b"PGDMP\x01\x0e\0\x04\x08\x01";
const PG_16: &[u8] = b"PGDMP\x01\x0f\0\x04\x08\x01";

fn noted(summary: &serde_json::Value) -> Vec<String> {
    let files = summary["stored_anew"].as_array().unwrap().iter();
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    let mut noted: Vec<_> = files
        .map(|file| format!("{} {}", text(&file["path"]), text(&file["compression"])))
        .collect();
    noted.sort();
    noted
}

#[test]
fn each_kind_is_named_from_its_second_night_on() {
    let world = World::new();
    let night = |night: u64| {
        let heads: [(&str, &[u8]); 11] = [
            (&format!("dated-{night}.gz"), b"\x1f\x8b\x08"),
            ("b", b"BZh9"),
            ("l", b"\x04\x22\x4d\x18"),
            ("p15", &[PG_15, b"\x01\x01"].concat()),
            ("p16", &[PG_16, b"\x03\0"].concat()),
            ("x", b"\xfd7zXZ\0"),
            ("z", b"\x28\xb5\x2f\xfd"),
            ("zip", b"PK\x03\x04"),
            ("plain-p15", &[PG_15, b"\0\0"].concat()),
            ("plain-p16", &[PG_16, b"\0\x01"].concat()),
            ("random", b""),
        ];
        world.remove("src");
        for (number, (name, head)) in heads.into_iter().enumerate() {
            let body = noise(100 * night + number as u64, 4 * MIB + KIB);
            world.write(format!("src/{name}"), [head, &body].concat());
        }
        world.write("src/small.gz", [b"\x1f\x8b\x08", &noise(night + 50, MIB)[..]].concat());
        let grown = noise(60, (4 + night as usize) * MIB);
        world.write("src/grows.gz", [b"\x1f\x8b\x08", &grown[..]].concat());
    };
    night(1);
    assert!(noted(&world.json("backup src")).is_empty());
    assert!(!world.ok("du --sort added").out().contains("anew"));

    night(2);
    assert_eq!(world.ok("backup src -nq").err, "");
    world.ok("backup src -n").says("stored anew").says("5 more compressed files");
    let kinds = "b bzip2,dated-2.gz gzip,l lz4,p15 pg_dump,p16 pg_dump,x xz,z zstd,zip zip";
    let expected: Vec<_> = kinds.split(',').map(|file| format!("/src/{file}")).collect();
    assert_eq!(noted(&world.json("backup src")), expected);
    let listing = world.ok("du --sort added").says("dated-2.gz  (stored anew: compressed by gzip)");
    assert_eq!(listing.out().matches("anew").count(), expected.len());
}

#[test]
fn a_stream_is_named_too() {
    let world = World::new();
    let backup = "backup --command 'db.gz=head -c 5M /dev/urandom | gzip -1'";
    assert!(!world.ok(backup).err.contains("anew"));
    world.ok(backup).says("/db.gz (5.0 MiB) was stored anew").says("write it uncompressed");
}
