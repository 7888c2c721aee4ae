use super::*;
use crate::common::SplitMix;

const FULL_PACK: usize = 16 << 20;

fn with_parity(len: usize) -> (PackId, Vec<u8>, Vec<u8>) {
    let pack = SplitMix(len as u64).bytes(len);
    let id = PackId(content_name(&pack));
    let file = Parity::parse("2%").unwrap().unwrap().encode(id, &pack).unwrap();
    (id, pack, file)
}

fn without_sectors(bytes: &[u8], sectors: impl IntoIterator<Item = usize>) -> Vec<u8> {
    let mut damaged = bytes.to_vec();
    for sector in sectors {
        damaged.chunks_mut(SHARD_BYTES).nth(sector).unwrap().fill(0);
    }
    damaged
}

#[test]
fn a_full_pack_can_lose_any_82_sectors_and_no_more() {
    let (id, pack, bytes) = with_parity(FULL_PACK);
    assert!(bytes.len() < FULL_PACK / 44);
    let file = ParityFile::parse(id, &bytes).unwrap();
    let scattered = |count: usize| (0..4096).step_by(50).take(count - 1).chain([4095]);
    assert!(file.mend(without_sectors(&pack, scattered(82))).unwrap() == pack);
    assert!(file.mend(without_sectors(&pack, 0..82)).unwrap() == pack);
    assert!(file.mend(pack[..FULL_PACK - 82 * SHARD_BYTES].to_vec()).unwrap() == pack);
    assert!(file.mend([&pack[..], b"appended"].concat()).unwrap() == pack);
    assert!(file.mend(without_sectors(&pack, scattered(83))).is_none());
}

#[test]
fn no_one_sector_of_a_parity_file_is_needed() {
    for len in [SHARD_BYTES + 1, 5 * SHARD_BYTES, (5 << 20) + 7] {
        let (id, pack, bytes) = with_parity(len);
        let sectors = bytes.len().div_ceil(SHARD_BYTES);
        let holed =
            [0, 1, sectors - 2, sectors - 1].map(|sector| without_sectors(&bytes, [sector]));
        for damaged in holed.iter().map(Vec::as_slice).chain([&bytes[..bytes.len() - 4000]]) {
            let file = ParityFile::parse(id, damaged).unwrap();
            assert!(!file.is_exactly_for(&pack));
            assert!(file.mend(without_sectors(&pack, [0])).unwrap() == pack);
        }
        assert!(ParityFile::parse(id, &bytes).unwrap().is_exactly_for(&pack));
        assert!(ParityFile::parse(PackId([0; 32]), &bytes).is_err());
    }
}

#[test]
fn the_bytes_never_change() {
    let pack: Vec<u8> = (0..10_000u32).map(|offset| (offset % 251) as u8).collect();
    let id = PackId(content_name(&pack));
    let file = Parity::parse("2%").unwrap().unwrap().encode(id, &pack).unwrap();
    assert_eq!(file.len(), 16_456);
    assert_eq!(hex::encode(&file[SHARD_BYTES..][..8]), "9db56b43d9f12f07");
    let hashes =
        [file, with_parity(FULL_PACK + 1234).2].map(|file| hex::encode(content_name(&file)));
    assert_eq!(
        hashes,
        [
            "0135ecdc2249c1b6c90af93cabe6f6ada7c5ad0f176af717f23ec8b360328c65",
            "0725261ba5827554ffddc6bcf055b07d6c77298990f34ca397b2fc7ecbd8d9b0"
        ]
    );
}

/// The field of docs/format.md, written from that page alone.
struct Field;

impl Field {
    const BASIS: [u16; 16] = [
        0x0001, 0xACCA, 0x3C0E, 0x163E, 0xC582, 0xED2E, 0x914C, 0x4012, 0x6C98, 0x10D8, 0x6A72,
        0xB900, 0xFDB8, 0xFB34, 0xFF38, 0x991E,
    ];

    fn element(value: usize) -> u16 {
        (0..16).filter(|bit| value >> bit & 1 == 1).fold(0, |sum, bit| sum ^ Self::BASIS[bit])
    }

    fn product(one: u16, other: u16) -> u16 {
        (0..16).rev().fold(0, |sum: u16, bit| {
            let doubled = (sum << 1) ^ if sum >> 15 == 1 { 0x002D } else { 0 };
            doubled ^ if other >> bit & 1 == 1 { one } else { 0 }
        })
    }

    fn symbol(shard: &[u8], number: usize) -> u16 {
        let low = number / 32 * 64 + number % 32;
        Self::element(u16::from_le_bytes([shard[low], shard[low + 32]]).into())
    }
}

#[test]
fn the_format_page_gives_the_same_symbols() {
    for len in [SHARD_BYTES, 3 * SHARD_BYTES, FULL_PACK + 5 * SHARD_BYTES] {
        let (id, pack, bytes) = with_parity(len);
        let layout = ParityFile::parse(id, &bytes).unwrap().layout;
        let m = layout.parity_shards.next_power_of_two();
        for j in [0, layout.parity_shards / 2, layout.parity_shards - 1] {
            let factor = |i: usize| {
                let others = (0..m).filter(|&t| t != j);
                others.fold(1, |product, t| Field::product(product, Field::element((m + i) ^ t)))
            };
            let factors: Vec<u16> = (0..layout.data_shards()).map(factor).collect();
            let parity = &bytes[layout.shards_start() + j * SHARD_BYTES..];
            for number in [0, 31, 32, 777, 2047] {
                let terms = pack.chunks(SHARD_BYTES).zip(&factors);
                let sum = terms.fold(0, |sum, (shard, &factor)| {
                    sum ^ Field::product(Field::symbol(shard, number), factor)
                });
                assert_eq!(Field::symbol(parity, number), sum, "{len} {j} {number}");
            }
        }
    }
}
