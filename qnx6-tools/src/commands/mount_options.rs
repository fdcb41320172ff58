//! The `-o` options of `qnx6 mount` and of mount(8)'s helper.
//!
//! No option is dropped that would change what the mount shows or allows, and two that contradict
//! each other are wrong usage.

use std::collections::HashMap;
use std::path::PathBuf;

use qnx6_core::{Escaped, Snapshot};
use qnx6_fuse::MountOptions;

use crate::console::{Console, Failure, Result};
use crate::numbers;
use crate::select::{self, ReadingSnapshot};

/// Options of mount(8) and fstab that mean nothing to a mount that is always nosuid and nodev, and
/// never updates access times.
const IGNORED: &str = "defaults nosuid nodev suid dev atime noatime diratime nodiratime relatime \
    norelatime strictatime nostrictatime lazytime nolazytime auto noauto user nouser \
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

/// Where changes to a mount go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Changes {
    Refused,
    ToImage,
    ToScratch,
}

pub struct Chosen {
    pub changes: Changes,
    pub undo: Option<PathBuf>,
    pub auto_unmount: bool,
    /// The last of `ro` and `rw`.
    access: Option<&'static str>,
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
        changes: Changes,
        undo: Option<PathBuf>,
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
        Self {
            changes,
            undo,
            auto_unmount: false,
            access: None,
            all: false,
            reading: reading.clone(),
            options,
            caller,
            values,
        }
    }

    pub fn with_options(mut self, options: &[String], console: &Console) -> Result<Self> {
        for option in options.iter().filter(|option| !option.is_empty()) {
            let bad = |why| Failure::Usage(format!("-o {}: {why}", Escaped::new(option)));
            match option.split_once('=') {
                Some((key, value)) => self.set(key, value),
                None => self.switch(option),
            }
            .map_err(bad)?;
        }
        if self.values.contains_key("partition") && self.values.contains_key("offset") {
            return Err(Failure::Usage("give a partition or an offset, not both".into()));
        }
        // `umask` stands for whichever of the other two is not given.
        let mask = |key| self.values.get(key).or(self.values.get("umask")).map(|&mask| mask as u16);
        let (for_files, for_dirs) = (mask("fmask"), mask("dmask"));
        self.options = for_files.into_iter().fold(self.options, MountOptions::file_mask);
        self.options = for_dirs.into_iter().fold(self.options, MountOptions::dir_mask);
        self.check_changes(console).map_err(Failure::Usage)?;
        Ok(self)
    }

    /// Refuses what does not go with the chosen kind of mount.
    fn check_changes(&self, console: &Console) -> Refusal {
        let ReadingSnapshot { reading, snapshot } = &self.reading;
        let has = |key| self.values.contains_key(key);
        let for_writable = [
            ("ro", self.access == Some("ro")),
            ("snapshot=previous", *snapshot == Snapshot::Previous),
            ("all", self.all),
        ];
        // A program that copies the owner or the mode that it sees would store a false one.
        let overrides = ["uid", "gid", "umask", "fmask", "dmask"].map(|key| (key, has(key)));
        let for_image = [
            ("deep", reading.deep),
            ("member", reading.opening.member.is_some()),
            ("parent", !reading.opening.parent.is_empty()),
            ("bad_map", reading.opening.bad_map.is_some()),
        ];
        let undo = [("undo", self.undo.is_some())];
        let (kind, unfit) = match self.changes {
            Changes::ToImage => ("--write", [&for_writable[..], &overrides, &for_image].concat()),
            Changes::ToScratch => ("--scratch", [&for_writable[..], &undo].concat()),
            Changes::Refused => ("a read-only mount; --write changes the volume", undo.to_vec()),
        };
        if let Some((option, _)) = unfit.into_iter().find(|&(_, is_given)| is_given) {
            return Err(format!("`{option}` does not go with {kind}"));
        }
        match (self.changes, self.access, self.caller) {
            (Changes::Refused, Some("rw"), Caller::User) => {
                return Err("-o rw: the mount is read-only; --write changes the volume".into());
            }
            // mount(8) passes `rw` whenever it is not told `ro`.
            (Changes::Refused, Some("rw"), _) => console.note("mounted read-only"),
            _ => {}
        }
        Ok(())
    }

    fn allow_changes(&mut self, changes: Changes) -> Refusal {
        match std::mem::replace(&mut self.changes, changes) {
            earlier if earlier == changes || earlier == Changes::Refused => Ok(()),
            _ => Err(CONTRADICTION.into()),
        }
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
            ("undo", _) => {
                if self
                    .undo
                    .replace(value.into())
                    .is_some_and(|earlier| earlier.as_os_str() != value)
                {
                    return Err(CONTRADICTION.into());
                }
            }
            ("umask", _) => drop(self.only("umask", mask(value)?)?),
            ("fmask", _) => drop(self.only("fmask", mask(value)?)?),
            ("dmask", _) => drop(self.only("dmask", mask(value)?)?),
            ("uid", _) => self.options = options.uid(self.only("uid", id(value)?)?),
            ("gid", _) => self.options = options.gid(self.only("gid", id(value)?)?),
            _ if IGNORED_WITH_VALUE.contains(&key) => {}
            _ => return self.unknown(key),
        }
        Ok(())
    }

    fn switch(&mut self, key: &str) -> Refusal {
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
            "write" => self.allow_changes(Changes::ToImage)?,
            "scratch" => self.allow_changes(Changes::ToScratch)?,
            "sync" | "dirsync" | "async" => {
                self.options = options.commit_each_change(key != "async")
            }
            "auto_unmount" => self.auto_unmount = true,
            "ro" => self.access = Some("ro"),
            "rw" => self.access = Some("rw"),
            "remount" => return Err("unmount it, then mount it again".into()),
            "partition" | "offset" | "snapshot" | "uid" | "gid" | "umask" | "fmask" | "dmask"
            | "undo" => {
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

fn mask(text: &str) -> Refusal<u16> {
    let mask = u16::from_str_radix(text, 8).ok().filter(|&mask| mask <= 0o777);
    mask.ok_or_else(|| "give up to three octal digits, as in 022".into())
}
