//! Tests of the command, run as a user would run it.

#[cfg(target_os = "linux")]
mod aliases;
mod android_sparse;
#[cfg(target_os = "linux")]
mod archives;
mod batch;
#[cfg(feature = "browse")]
mod browse;
mod container_variants;
mod containers;
#[cfg(target_os = "linux")]
mod destinations;
mod disk_map;
mod disks;
mod editing;
mod erased_pointers;
mod evidence;
mod ewf_variants;
mod examining;
mod extract;
mod forensics;
mod fsck;
mod harness;
mod helpers;
mod hostile;
#[cfg(target_os = "linux")]
mod install;
#[cfg(target_os = "linux")]
mod linux;
mod manual;
mod missing_start;
mod mkfs;
#[cfg(all(target_os = "linux", feature = "mount"))]
mod mount;
#[cfg(all(target_os = "linux", feature = "mount"))]
mod mount_contracts;
#[cfg(all(target_os = "linux", feature = "mount"))]
mod mount_suites;
#[cfg(all(target_os = "linux", feature = "mount"))]
mod mount_writable;
mod neighbours;
mod overlays;
#[cfg(feature = "archives")]
mod packed;
mod parents;
mod reading;
mod report;
mod resize;
mod safe_edits;
mod sector_sizes;
#[path = "../../../qnx6-core/tests/support/mod.rs"]
mod support;
mod sync;
#[cfg(target_os = "linux")]
mod tar_sources;
mod undo;
mod vhd;
mod vhdx;
mod virtual_disks;
mod virtualbox;
mod whole_disk;
#[cfg(windows)]
mod windows;
#[cfg(target_os = "linux")]
mod write_faults;
mod zip;
