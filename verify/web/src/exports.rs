//! What `page/worker.js` calls. Each verification has an instance of its own.

// Only to name exports and an import. No pointer is followed here: the page writes to and reads
// from buffers that this module owns, and only between calls.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ptr;

use anyhow::Context;
use gec_audit::Progress;

use crate::{Chosen, Role};

const ROLES: [Role; 4] = [Role::Record, Role::Trust, Role::Checkpoint, Role::Acknowledgements];

thread_local! {
    static CHOSEN: RefCell<Vec<Chosen>> = const { RefCell::new(Vec::new()) };
    /// A file's name on the way in. An error or the report on the way out.
    static TEXT: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

#[cfg_attr(target_family = "wasm", link(wasm_import_module = "page"))]
unsafe extern "C" {
    safe fn progress(done: f64, total: f64);
}

#[repr(u32)]
enum Outcome {
    Error,
    NotValid,
    ValidWithoutHardware,
    Valid,
}

#[unsafe(no_mangle)]
extern "C" fn text_length() -> usize {
    TEXT.with_borrow(Vec::len)
}

/// Gives the text this length, and tells where it is.
#[unsafe(no_mangle)]
extern "C" fn text(length: usize) -> *mut u8 {
    TEXT.with_borrow_mut(|text| {
        text.resize(length, 0);
        text.as_mut_ptr()
    })
}

/// Where to put the file that the text names. If this is null, the text says why.
#[unsafe(no_mangle)]
extern "C" fn add_file(role: usize, length: u64) -> *mut u8 {
    let name = String::from_utf8_lossy(&TEXT.take()).into_owned();
    let role = ROLES.get(role).context("no file has that role");
    match role.and_then(|role| Chosen::blank(*role, name, length)) {
        Ok(file) => CHOSEN.with_borrow_mut(|chosen| {
            chosen.push_mut(file).bytes_mut().map_or(ptr::null_mut(), <[u8]>::as_mut_ptr)
        }),
        Err(error) => {
            explain(&error);
            ptr::null_mut()
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn verify(require_hardware: u32, require_independent: u32) -> Outcome {
    let show = |Progress { done, total }| progress(done as f64, total as f64);
    match crate::verify(CHOSEN.take(), require_hardware != 0, require_independent != 0, &show) {
        Ok((verdict, report)) => {
            TEXT.set(report);
            match (verdict.valid, verdict.root_of_trust.is_hardware()) {
                (false, _) => Outcome::NotValid,
                (true, false) => Outcome::ValidWithoutHardware,
                (true, true) => Outcome::Valid,
            }
        }
        Err(error) => {
            explain(&error);
            Outcome::Error
        }
    }
}

fn explain(error: &anyhow::Error) {
    TEXT.set(format!("{error:#}").into_bytes());
}
