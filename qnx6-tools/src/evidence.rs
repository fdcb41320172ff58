//! What identifies the evidence that a result was made from.

use std::io::{self, Write};
use std::path::Path;

use qnx6_core::Escaped;
use qnx6_core::disk::Disk;
use serde_json::json;

use crate::json::Json;
use crate::opening::Opening;

/// An image, and the files that were read along with it.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub path: &'a Path,
    pub disk: &'a Disk,
    pub opening: &'a Opening,
}

impl Evidence<'_> {
    fn unread_bytes(&self) -> u64 {
        self.disk.unread(0..self.disk.size()).map(|range| range.end - range.start).sum()
    }

    pub fn write_json<W: Write>(&self, out: &mut Json<W>) -> io::Result<()> {
        let name = |path: &Path| Escaped::path(path).to_string();
        out.field("tool", json!({"name": "qnx6", "version": env!("CARGO_PKG_VERSION")}))?;
        out.image(self.path, self.disk)?;
        let describe = |path| json!({"path": name(path), "unread_bytes": self.unread_bytes()});
        out.field("bad_map", self.opening.bad_map.as_deref().map(describe))?;
        out.field("parents", Vec::from_iter(self.opening.parent.iter().map(|path| name(path))))
    }

    /// The same facts as labels and escaped text, for people.
    pub fn rows(&self) -> Vec<(String, String)> {
        let mut rows = vec![("Image".into(), Escaped::path(self.path).to_string())];
        for image in self.disk.images() {
            rows.extend(image.member().map(|member| ("Member".into(), member.into())));
            let containers = match image.containers() {
                [] => "raw".into(),
                chain => chain.join(" → "),
            };
            rows.push(("Containers".into(), containers));
            rows.push(("Size".into(), format!("{} bytes", image.size())));
            for (key, value) in image.case_details() {
                let (first, rest) = key.split_at(1);
                let label = first.to_uppercase() + &rest.replace('_', " ");
                rows.push((label, Escaped::new(value.as_bytes()).to_string()));
            }
            for hash in image.stored_hashes().iter().flatten() {
                let label = format!("Stored {}", hash.algorithm().to_uppercase());
                rows.push((label, format!("{} (not verified here)", hash.hex())));
            }
        }
        let parents = self.opening.parent.iter();
        rows.extend(parents.map(|path| ("Parent".into(), Escaped::path(path).to_string())));
        rows.extend(self.opening.bad_map.iter().map(|path| {
            let (path, unread) = (Escaped::path(path), self.unread_bytes());
            ("Rescue map".into(), format!("{path} ({unread} bytes were not read)"))
        }));
        rows
    }
}
