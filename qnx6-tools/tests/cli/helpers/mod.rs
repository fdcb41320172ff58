//! What several tests set up or compare. Each guard here undoes its work when a test fails too.

#[cfg(any(target_os = "linux", windows))]
pub mod awkward;
pub mod files;
#[cfg(target_os = "linux")]
pub mod linux_driver;
pub mod mmi_disk;
#[cfg(target_os = "linux")]
pub mod mounts;
#[cfg(target_os = "linux")]
pub mod namespace;
#[cfg_attr(not(unix), allow(dead_code))]
pub mod running;
pub mod trees;
pub mod volumes;
