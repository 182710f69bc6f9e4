//! The image builder's inputs: firmware volumes, SEV metadata, the kernel, modules and programs.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| gec_qemu::fuzzing::parse(data));
