//! Fuzzes the piece scanner.

#![no_main]

libfuzzer_sys::fuzz_target!(|recipe: &[u8]| {
    shardvol_brick::fuzz::piece(recipe);
});
