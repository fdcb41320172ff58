//! A read-only file mapping that survives the file shrinking.
//!
//! Touching a page that the file no longer has raises `SIGBUS`. The handler marks the mapping as
//! broken and puts a page of zeros there, so that the copy can finish. The copy is then thrown
//! away, and positional reads take over and report the cause.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize, fence};

use memmap2::Mmap;

use crate::bytes::{slice, to_usize};

/// Larger reads are no faster through the mapping, and a scan of a sparse file on tmpfs would
/// make the kernel fill its holes with memory.
const LARGEST_COPY: usize = 128 << 10;

/// What the signal handler knows of one mapping. `start` is 0 while the slot is free.
#[derive(Debug)]
struct Slot {
    start: AtomicUsize,
    end: AtomicUsize,
    broken: AtomicBool,
}

static SLOTS: [Slot; 64] = [const {
    Slot { start: AtomicUsize::new(0), end: AtomicUsize::new(0), broken: AtomicBool::new(false) }
}; 64];
static PAGE_SIZE: AtomicUsize = AtomicUsize::new(0);
static EARLIER_HANDLER: OnceLock<Option<libc::sigaction>> = OnceLock::new();

#[derive(Debug)]
pub(super) struct Mapping {
    map: Mmap,
    slot: &'static Slot,
    /// The start of the last page, which is not served: it is the probe for shrinking.
    last_page: usize,
}

impl Mapping {
    pub(super) fn new(file: &File) -> Option<Self> {
        EARLIER_HANDLER.get_or_init(install_handler).as_ref()?;
        // SAFETY: the bytes are only copied out or handed to the kernel, never trusted to stay the
        // same, and the handler deals with pages that disappear.
        let map = unsafe { Mmap::map(file) }.ok()?;
        let last_page = page_of(map.len().checked_sub(1)?);
        let range = map.as_ptr_range();
        let slot = SLOTS.iter().find(|slot| {
            slot.start.compare_exchange(0, range.start.addr(), SeqCst, SeqCst).is_ok()
        })?;
        slot.broken.store(false, SeqCst);
        slot.end.store(range.end.addr(), SeqCst);
        Some(Self { map, slot, last_page })
    }

    /// A file cut in the middle of a page shows zeros there without a fault. Its last page does
    /// fault, and the kernel takes that away first.
    fn is_intact(&self) -> bool {
        if let Some(probe) = self.map.get(self.last_page) {
            // SAFETY: the reference is valid, and the handler deals with a fault.
            unsafe { ptr::read_volatile(probe) };
        }
        fence(SeqCst);
        !self.slot.broken.load(SeqCst)
    }

    pub(super) fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        slice(self.map.get(..self.last_page)?, to_usize(offset), len).filter(|_| self.is_intact())
    }

    /// Whether `buf` now holds the file's bytes.
    pub(super) fn copy(&self, buf: &mut [u8], offset: u64) -> bool {
        let Some(bytes) = self.lend(offset, buf.len()).filter(|bytes| bytes.len() <= LARGEST_COPY)
        else {
            return false;
        };
        buf.copy_from_slice(bytes);
        fence(SeqCst);
        self.is_intact()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.slot.end.store(0, SeqCst);
        self.slot.start.store(0, SeqCst);
    }
}

fn page_of(address: usize) -> usize {
    address & !PAGE_SIZE.load(SeqCst).wrapping_sub(1)
}

fn install_handler() -> Option<libc::sigaction> {
    // SAFETY: all zeros is a valid `sigaction`, the pointers are to locals, and the handler makes
    // only system calls and atomic accesses.
    unsafe {
        PAGE_SIZE.store(usize::try_from(libc::sysconf(libc::_SC_PAGESIZE)).ok()?, SeqCst);
        let mut action: libc::sigaction = std::mem::zeroed();
        let mut earlier = action;
        action.sa_sigaction = on_bus_error as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        (libc::sigaction(libc::SIGBUS, &action, &mut earlier) == 0).then_some(earlier)
    }
}

extern "C" fn on_bus_error(_signal: c_int, info: *mut libc::siginfo_t, _context: *mut c_void) {
    // SAFETY: with SA_SIGINFO the kernel passes a valid `siginfo_t`.
    let address = unsafe { (*info).si_addr() }.addr();
    let holds = |slot: &&Slot| (slot.start.load(SeqCst)..slot.end.load(SeqCst)).contains(&address);
    if let Some(slot) = SLOTS.iter().find(holds) {
        slot.broken.store(true, SeqCst);
        let page = ptr::without_provenance_mut(page_of(address));
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
        // SAFETY: the page lies inside a mapping of ours, which the faulting thread keeps alive.
        let zeros =
            unsafe { libc::mmap(page, PAGE_SIZE.load(SeqCst), libc::PROT_READ, flags, -1, 0) };
        if zeros != libc::MAP_FAILED {
            return;
        }
    }
    // Not ours: step aside. The instruction faults again, and the earlier handler sees it.
    if let Some(Some(earlier)) = EARLIER_HANDLER.get() {
        // SAFETY: `earlier` came from the kernel.
        unsafe { libc::sigaction(libc::SIGBUS, earlier, ptr::null_mut()) };
    }
}
