//! Runs the forensic functions on a damaged volume.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    qnx6_fuzz::exercise::recover(&qnx6_fuzz::damaged_volume(input));
});
