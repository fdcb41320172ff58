//! A scaled-down MMI disk: three primary and five logical partitions, aligned to 63 sectors.

use std::sync::LazyLock;

use super::files::{MIB, numbered_lines};
use crate::harness::{Finished, Scratch};

/// Those that hold a volume. Number 4 is the extended partition.
pub const PARTITIONS: [usize; 8] = [1, 2, 3, 5, 6, 7, 8, 9];
pub const PARTITION_SECTORS: usize = 4032;
pub const P1_SECTOR: usize = 63;
pub const P5_SECTOR: usize = 12222;
/// The one volume in the standard layout.
const STANDARD_PARTITION: usize = 6;

static DISK: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let scratch = with_contents();
    let mut table = String::from("63,4032,4d\n4095,4032,4e\n8127,4032,4f\n12159,,5\n");
    for index in 0..5 {
        table += &format!("{},{PARTITION_SECTORS},bb\n", P5_SECTOR + index * 4095);
    }
    scratch.resize("disk.img", 20 * MIB);
    scratch.witness_fed("sfdisk -q disk.img", table);
    for number in PARTITIONS {
        let layout = if number == STANDARD_PARTITION { "" } else { "--mmi" };
        scratch.qnx6(&format!("mkfs -q -b 1k -P {number} {layout} -d all/p{number} disk.img"));
    }
    scratch.read("disk.img")
});

fn with_contents() -> Scratch {
    let scratch = Scratch::new();
    for number in PARTITIONS {
        let data = numbered_lines((number..=900_000).step_by(7));
        scratch.write(format!("all/p{number}/data"), &data);
    }
    scratch
}

impl Scratch {
    /// A scratch folder with the disk as `disk.img`, and its files as `all/pN/data`. It needs
    /// `sfdisk`.
    pub fn with_mmi_disk() -> Self {
        let scratch = with_contents();
        scratch.write("disk.img", &*DISK);
        scratch
    }

    /// An image of the MMI disk must extract whole, to `IMAGE.out`.
    #[track_caller]
    pub fn assert_extracts_whole(&self, image: &str) {
        self.qnx6(&format!("extract {image} {image}.out"));
        self.assert_same_contents("all", &format!("{image}.out"));
    }

    /// A damaged image of the MMI disk must extract to `IMAGE.out` with status 3. The file in the
    /// folder `spared` must be right, and so must each that the manifest calls whole.
    #[track_caller]
    pub fn assert_extracts_partly(&self, image: &str, spared: &str) -> Finished {
        let finished =
            self.exits(3, &format!("extract --manifest {image}.json {image} {image}.out"));
        self.assert_same_bytes(
            &format!("all/{spared}/data"),
            &format!("{image}.out/{spared}/data"),
        );
        let manifest = self.json(&format!("{image}.json"));
        for volume in manifest["volumes"].as_array().unwrap() {
            for entry in volume["entries"].as_array().unwrap() {
                if !entry["sha256"].is_null() && entry["unreadable"] == serde_json::json!([]) {
                    let path = entry["output_path"].as_str().unwrap();
                    self.assert_same_bytes(&format!("all/{path}"), &format!("{image}.out/{path}"));
                }
            }
        }
        finished
    }
}
