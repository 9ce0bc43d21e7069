#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| nomengate::fuzzing::check("http", bytes));
