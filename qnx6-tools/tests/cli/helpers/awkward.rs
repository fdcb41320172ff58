//! A volume of names and kinds of file that destinations have trouble with.

use std::collections::BTreeMap;

use qnx6_core::Timestamp;
use qnx6_core::write::Times;

use super::files::sha256;
use crate::harness::Scratch;
use crate::support::raw::Raw;
use crate::support::{commit, formatted, options};

/// 2040-01-01, which a signed 32-bit time cannot hold.
pub const AFTER_2038: u32 = 2_208_988_800;

/// Each holds its own path. `/hard` is a further name for the first.
pub fn awkward_files() -> Vec<Vec<u8>> {
    let paths = "/README /readme /ReadMe /Dir/same /dir/same /DIR /é /É /e\u{301} /😀 /a*b /a?b /a:b \
        /a\\b /..\\..\\up /C:x /q\"<>| /dot /dot. /... /NUL /aux.txt /com1.tar.gz /con/inner \
        /longfilename.txt /LONGFI~1.TXT /new\nline /a.:b./inner";
    let long = format!("/{}/{}.txt", "d".repeat(200), "f".repeat(200));
    let others = [&b"/M\xe4rz"[..], b"/M\xe5rz", b"/space ", long.as_bytes()];
    paths.split(' ').map(str::as_bytes).chain(others).map(Vec::from).collect()
}

/// The writer refuses a name that is not UTF-8.
fn writable(path: &[u8]) -> String {
    String::from_utf8(path.into()).unwrap_or_else(|_| format!("/{}", &sha256(path)[..8]))
}

impl Scratch {
    /// `v.img` has [`awkward_files`], `/hard`, `/link` and `/fifo`.
    pub fn with_awkward_volume() -> Self {
        let device = formatted(&options(1024).inodes(128), 1 << 20);
        commit(&device, |change| {
            for path in awkward_files() {
                let last_slash = path.iter().rposition(|&byte| byte == b'/').unwrap();
                change.create_dir_all(&path[..=last_slash])?;
                change.write(writable(&path), &path)?;
            }
            change.set_permissions("/README", 0o751)?;
            change.set_times("/README", Times::new().modified(Timestamp::new(AFTER_2038)))?;
            change.hard_link("/README", "/hard")?;
            change.symlink("t".repeat(150), "/link")?;
            change.create_fifo("/fifo")
        })
        .unwrap();
        let mut raw = Raw::new(device.to_vec());
        for path in awkward_files().iter().filter(|path| str::from_utf8(path).is_err()) {
            raw.rename(&writable(path), &path[1..]);
        }
        Self::with_raw(&raw)
    }

    /// The entries of a manifest's first volume, by their path as it shows it.
    pub fn manifest_entries(&self, manifest: &str) -> BTreeMap<String, serde_json::Value> {
        let manifest = self.json(manifest);
        let entries = manifest["volumes"][0]["entries"].as_array().unwrap();
        entries
            .iter()
            .map(|entry| (entry["path"].as_str().unwrap().into(), entry.clone()))
            .collect()
    }

    /// Each awkward file's content must be in a file of its own, and `/hard`'s too.
    #[track_caller]
    pub fn assert_awkward_files_arrived(&self, folder: &str) {
        let mut found = self.walk(folder);
        found.retain(|_, metadata| metadata.is_file());
        let mut found: Vec<String> =
            found.keys().map(|path| sha256(&self.read(self.path(folder).join(path)))).collect();
        let contents = awkward_files().into_iter().chain([b"/README".to_vec()]);
        let mut wanted: Vec<String> = contents.map(|content| sha256(&content)).collect();
        found.sort();
        wanted.sort();
        assert!(found == wanted, "in {folder}: {:?}", self.walk(folder).keys());
    }
}
