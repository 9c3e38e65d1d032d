//! Fuzzes the message decoder.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| shardvol_format::fuzz::messages(bytes));
