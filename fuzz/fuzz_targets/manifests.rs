//! Any bytes as a sealed manifest, as the JSON in one, and as a folder's index.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| cluster::fuzz::stored_forms(bytes));
