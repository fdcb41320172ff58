//! The `-o` options of `qnx6 mount` and of mount(8)'s helper.
//!
//! No option is dropped that would change what the mount shows or allows, and two that contradict
//! each other are wrong usage.

use std::collections::HashMap;

use qnx6_core::{Escaped, Snapshot};
use qnx6_fuse::MountOptions;

use crate::console::{Console, Failure, Result};
use crate::numbers;
use crate::select::{self, ReadingSnapshot};

/// Options of mount(8) and fstab that mean nothing to a mount that is always ro, nosuid and nodev.
const IGNORED: &str = "ro defaults nosuid nodev suid dev atime noatime diratime nodiratime relatime \
    norelatime strictatime nostrictatime lazytime nolazytime sync async dirsync auto noauto user nouser \
    users nousers owner noowner group nogroup nofail _netdev loop silent loud mand nomand iversion \
    noiversion";
const IGNORED_WITH_VALUE: [&str; 5] = ["comment", "user", "loop", "helper", "uhelper"];

const CONTRADICTION: &str = "a flag or another option and this one choose differently; give one";

/// Who runs the mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    User,
    /// mount(8).
    System,
    /// mount(8) with `-s`, which ignores options that are not known.
    SloppySystem,
}

pub struct Chosen {
    pub reading: ReadingSnapshot,
    pub options: MountOptions,
    /// Whether the option `all` was given.
    pub all: bool,
    caller: Caller,
    /// The value that each option which has one was given first.
    values: HashMap<&'static str, u64>,
}

type Refusal<T = ()> = std::result::Result<T, String>;

impl Chosen {
    /// `snapshot` is the flag's, if it was given.
    pub fn from_flags(
        reading: &ReadingSnapshot,
        snapshot: Option<Snapshot>,
        caller: Caller,
    ) -> Self {
        let select = &reading.reading.select;
        let flags = [
            ("partition", select.partition.map(u64::from)),
            ("offset", select.offset),
            ("snapshot", snapshot.map(|snapshot| (snapshot == Snapshot::Previous).into())),
        ];
        let values = flags.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        // Root's mount(8) makes a mount for everyone, as the kernel's driver would.
        let is_shared = caller != Caller::User && rustix::process::geteuid().is_root();
        let options = MountOptions::new().allow_other(is_shared);
        Self { all: false, reading: reading.clone(), options, caller, values }
    }

    pub fn with_options(mut self, options: &[String], console: &Console) -> Result<Self> {
        for option in options.iter().filter(|option| !option.is_empty()) {
            let bad = |why| Failure::Usage(format!("-o {}: {why}", Escaped::new(option)));
            match option.split_once('=') {
                Some((key, value)) => self.set(key, value),
                None => self.switch(option, console),
            }
            .map_err(bad)?;
        }
        if self.values.contains_key("partition") && self.values.contains_key("offset") {
            return Err(Failure::Usage("give a partition or an offset, not both".into()));
        }
        Ok(self)
    }

    fn only<T: Copy + Into<u64>>(&mut self, key: &'static str, value: T) -> Refusal<T> {
        // mount(8) puts the user's options after fstab's, and documents that the last one wins. But
        // a wrong volume would pass for the right one.
        let last_wins =
            self.caller != Caller::User && !matches!(key, "partition" | "offset" | "snapshot");
        match self.values.insert(key, value.into()) {
            Some(earlier) if earlier != value.into() && !last_wins => Err(CONTRADICTION.into()),
            _ => Ok(value),
        }
    }

    fn set(&mut self, key: &str, value: &str) -> Refusal {
        let options = self.options.clone();
        match (key, value) {
            ("partition", _) => {
                let partition = self.only("partition", select::partition(value)?)?;
                self.reading.reading.select.partition = Some(partition);
            }
            ("offset", _) => {
                let offset = self.only("offset", numbers::parse::<u64>(value)?)?;
                self.reading.reading.select.offset = Some(offset);
            }
            ("snapshot", "active" | "previous") => {
                let is_previous = self.only("snapshot", value == "previous")?;
                self.reading.snapshot =
                    if is_previous { Snapshot::Previous } else { Snapshot::Active };
            }
            ("snapshot", _) => return Err("the snapshot is `active` or `previous`".into()),
            ("member", _) => {
                let earlier = self.reading.reading.opening.member.replace(value.into());
                if earlier.is_some_and(|earlier| earlier != value) {
                    return Err(CONTRADICTION.into());
                }
            }
            ("parent", _) => self.reading.reading.opening.parent.push(value.into()),
            ("bad_map", _) => {
                let earlier = self.reading.reading.opening.bad_map.replace(value.into());
                if earlier.is_some_and(|earlier| earlier.as_os_str() != value) {
                    return Err(CONTRADICTION.into());
                }
            }
            ("uid", _) => self.options = options.uid(self.only("uid", id(value)?)?),
            ("gid", _) => self.options = options.gid(self.only("gid", id(value)?)?),
            _ if IGNORED_WITH_VALUE.contains(&key) => {}
            _ => return self.unknown(key),
        }
        Ok(())
    }

    fn switch(&mut self, key: &str, console: &Console) -> Refusal {
        let options = self.options.clone();
        match key {
            "mmi_fs" | "mmi" => self.reading.reading.select.mmi = true,
            "all" => self.all = true,
            "deep" => self.reading.reading.deep = true,
            "no_mmap" => self.reading.reading.no_mmap = true,
            "allow_other" => self.options = options.allow_other(true),
            "default_permissions" => self.options = options.check_permissions(true),
            "noexec" | "exec" => {
                self.options = options.no_exec(self.only("exec", key == "noexec")?)
            }
            "nosymfollow" | "symfollow" => {
                self.options = options.no_symlinks(self.only("symfollow", key == "nosymfollow")?);
            }
            // mount(8) passes `rw` whenever it is not told `ro`.
            "rw" if self.caller != Caller::User => console.note("mounted read-only"),
            "rw" => return Err("the mount is read-only; change files with `qnx6 put`".into()),
            "remount" => return Err("unmount it, then mount it again".into()),
            "partition" | "offset" | "snapshot" | "uid" | "gid" => {
                return Err("it needs a value, after `=`".into());
            }
            _ if IGNORED.split_whitespace().any(|ignored| ignored == key) => {}
            _ => return self.unknown(key),
        }
        Ok(())
    }

    fn unknown(&self, key: &str) -> Refusal {
        if self.caller == Caller::SloppySystem || key.to_lowercase().starts_with("x-") {
            return Ok(());
        }
        Err("no such option; `qnx6 mount --help` lists them".into())
    }
}

fn id(text: &str) -> Refusal<u32> {
    match numbers::parse(text)? {
        u32::MAX => Err("to the kernel, that number is nobody's".into()),
        id => Ok(id),
    }
}
