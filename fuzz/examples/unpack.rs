#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| seqbak_fuzz::unpack(bytes));
