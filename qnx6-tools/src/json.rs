//! JSON that is written as it is found, and the fields that commands share.

use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;

use qnx6_core::disk::{Disk, Region};
use qnx6_core::{Escaped, File, Files, Metadata, Snapshot, Superblock, Superblocks, Volume};
use serde_json::{Value, json};

use crate::console::Console;
use crate::show;

/// One JSON object. Lists can be far larger than memory should be, so nothing is collected.
pub struct Json<W: Write> {
    out: W,
    /// For each open object or array: its closing bracket, and whether it has a member yet.
    open: Vec<(&'static str, bool)>,
}

impl<W: Write> Json<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(b"{")?;
        Ok(Self { out, open: vec![("}", false)] })
    }

    /// Starts a member. Those of the top object and of arrays get a line each.
    fn member(&mut self, key: Option<&str>) -> io::Result<()> {
        let depth = self.open.len();
        if let Some((_, has_member)) = self.open.last_mut() {
            let comma = if std::mem::replace(has_member, true) { "," } else { "" };
            let line = if depth == 1 || key.is_none() { "\n" } else { "" };
            self.write(&[comma, line])?;
        }
        key.map_or(Ok(()), |key| self.write(&["\"", key, "\":"]))
    }

    fn write(&mut self, pieces: &[&str]) -> io::Result<()> {
        pieces.iter().try_for_each(|piece| self.out.write_all(piece.as_bytes()))
    }

    /// As [`Self::field`], without a copy of the usual text, which needs no escapes.
    fn text(&mut self, key: &str, text: &str) -> io::Result<()> {
        if !text.bytes().all(|byte| matches!(byte, b' '..=b'~') && !b"\"\\".contains(&byte)) {
            return self.field(key, text);
        }
        self.member(Some(key))?;
        self.write(&["\"", text, "\""])
    }

    fn begin(&mut self, key: Option<&str>, open: &str, close: &'static str) -> io::Result<()> {
        self.member(key)?;
        self.open.push((close, false));
        self.out.write_all(open.as_bytes())
    }

    pub fn begin_array(&mut self, key: &str) -> io::Result<()> {
        self.begin(Some(key), "[", "]")
    }

    /// Starts an object in an array.
    pub fn begin_item(&mut self) -> io::Result<()> {
        self.begin(None, "{", "}")
    }

    pub fn begin_object(&mut self, key: &str) -> io::Result<()> {
        self.begin(Some(key), "{", "}")
    }

    pub fn end(&mut self) -> io::Result<()> {
        self.out.write_all(self.open.pop().map_or("", |(bracket, _)| bracket).as_bytes())
    }

    /// Closes all that is open inside the latest member of the top object.
    pub fn end_to_top_member(&mut self) -> io::Result<()> {
        (2..self.open.len()).try_for_each(|_| self.end())
    }

    /// Closes all that is open inside the top object.
    pub fn end_to_top(&mut self) -> io::Result<()> {
        (1..self.open.len()).try_for_each(|_| self.end())
    }

    pub fn field(&mut self, key: &str, value: impl Into<Value>) -> io::Result<()> {
        self.member(Some(key))?;
        let text = match value.into() {
            plain @ (Value::Null | Value::Bool(_) | Value::Number(_)) => {
                return Ok(serde_json::to_writer(&mut self.out, &plain)?);
            }
            other => other.to_string(),
        };
        if text.bytes().all(|byte| byte < 0x7F) {
            return self.out.write_all(text.as_bytes());
        }
        // JSON allows characters that would act on a terminal.
        text.chars().try_for_each(|character| {
            if Escaped::hides(character) {
                write!(self.out, "\\u{:04x}", u32::from(character))
            } else {
                write!(self.out, "{character}")
            }
        })
    }

    /// Writes every field of an object.
    pub fn fields(&mut self, object: Value) -> io::Result<()> {
        let Value::Object(fields) = object else { return Ok(()) };
        fields.into_iter().try_for_each(|(key, value)| self.field(&key, value))
    }

    pub fn item(&mut self, object: Value) -> io::Result<()> {
        self.begin_item()?;
        self.fields(object)?;
        self.end()
    }

    /// A name is a string. If it is not UTF-8, the string is escaped and `KEY_hex` has its bytes.
    pub fn name(&mut self, key: &str, bytes: Option<&[u8]>) -> io::Result<()> {
        match bytes.map(|bytes| str::from_utf8(bytes).map_err(|_| bytes)).transpose() {
            Ok(Some(text)) => self.text(key, text),
            Ok(None) => self.field(key, ()),
            Err(bytes) => {
                self.field(key, Escaped::new(bytes).to_string())?;
                self.field(&format!("{key}_hex"), show::hex(bytes))
            }
        }
    }

    pub fn ranges(&mut self, key: &str, ranges: &[Range<u64>]) -> io::Result<()> {
        self.begin_array(key)?;
        ranges.iter().try_for_each(|range| {
            self.item(json!({"offset": range.start, "size": range.end - range.start}))
        })?;
        self.end()
    }

    pub fn extents(&mut self, file: Option<&File>) -> io::Result<()> {
        let Some(file) = file else { return self.field("extents", ()) };
        self.begin_array("extents")?;
        for extent in file.extents() {
            self.begin_item()?;
            self.field("offset", extent.offset())?;
            self.field("size", extent.size())?;
            self.text("kind", &extent.kind().to_string())?;
            self.field("block", extent.block().map(|block| block.get()))?;
            self.field("image_offset", extent.image_offset())?;
            self.end()?;
        }
        self.end()
    }

    pub fn metadata(&mut self, file: &Metadata) -> io::Result<()> {
        self.field("inode", file.inode().get())?;
        self.text("type", &file.file_type().to_string())?;
        self.text("mode", &format!("{:04o}", file.permissions()))?;
        self.field("size", file.len())?;
        let times = [
            ("btime", file.created()),
            ("mtime", file.modified()),
            ("atime", file.accessed()),
            ("ctime", file.changed()),
        ];
        let numbers = [("links", file.links().into()), ("uid", file.uid()), ("gid", file.gid())];
        numbers
            .into_iter()
            .chain(times.map(|(key, time)| (key, time.get())))
            .try_for_each(|(key, number)| self.field(key, number))?;
        self.field("encrypted", file.is_encrypted())
    }

    /// The fields of [`Self::metadata`], for a file of which nothing else is known.
    pub fn size_alone(&mut self, size: u64) -> io::Result<()> {
        self.fields(json!({"type": "file", "size": size, "encrypted": false}))?;
        ["inode", "mode", "links", "uid", "gid", "btime", "mtime", "atime", "ctime"]
            .into_iter()
            .try_for_each(|key| self.field(key, ()))
    }

    /// What tells one volume from another.
    pub fn identity(&mut self, superblock: &Superblock) -> io::Result<()> {
        self.fields(json!({
            "layout": superblock.layout().to_string(),
            "byte_order": superblock.byte_order().to_string(),
            "block_size": superblock.block_size(),
            "blocks": superblock.blocks(),
            "free_blocks": superblock.free_blocks(),
            "inodes": superblock.inodes(),
            "free_inodes": superblock.free_inodes(),
            "format_time": superblock.format_time().get(),
            "commit_time": superblock.commit_time().get(),
            "serial": superblock.serial(),
            "uuid": show::uuid(superblock),
            "inferred": superblock.is_inferred(),
        }))?;
        self.name("label", superblock.label())
    }

    pub fn previous_serial(&mut self, superblocks: &Superblocks) -> io::Result<()> {
        self.field(
            "previous_serial",
            superblocks.get(Snapshot::Previous).ok().map(|superblock| superblock.serial()),
        )
    }

    /// Which snapshot of which volume a result is of.
    pub fn volume(&mut self, volume: &Volume) -> io::Result<()> {
        self.volume_as("volume", Some(volume))
    }

    pub fn volume_as(&mut self, key: &str, volume: Option<&Volume>) -> io::Result<()> {
        let Some(volume) = volume else { return self.field(key, ()) };
        self.begin_object(key)?;
        self.field("offset", volume.offset())?;
        self.field("kind", volume.files().kind().to_string())?;
        self.field("snapshot", volume.snapshot().to_string())?;
        self.identity(volume.superblock())?;
        self.previous_serial(volume.superblocks())?;
        self.end()
    }

    /// As [`Self::volume_as`], for any filesystem.
    pub fn filesystem(&mut self, key: &str, found: Option<(&Region, &Files)>) -> io::Result<()> {
        match found {
            Some((region, files)) if files.volume().is_none() => self
                .field(key, json!({"offset": region.offset(), "kind": files.kind().to_string()})),
            _ => self.volume_as(key, found.and_then(|(_, files)| files.volume()).as_ref()),
        }
    }

    pub fn shown(&mut self, shown: &crate::folders::Shown) -> io::Result<()> {
        self.filesystem("volume", Some((&shown.region, &shown.files)))
    }

    /// Which image a result is of.
    pub fn image(&mut self, path: &Path, disk: &Disk) -> io::Result<()> {
        self.begin_object("image")?;
        self.name("path", Some(path.as_os_str().as_encoded_bytes()))?;
        self.fields(json!({"container": disk.container(), "size": disk.size()}))?;
        self.fields(json!({"containers": disk.containers(), "member": disk.member()}))?;
        self.fields(acquisition(disk))?;
        if !disk.members().is_empty() {
            let describe = |image: &Disk| {
                let mut fields = acquisition(image);
                fields["member"] = image.member().into();
                fields["containers"] = image.containers().into();
                fields["size"] = image.size().into();
                fields
            };
            self.field("members", disk.members().iter().map(describe).collect::<Vec<_>>())?;
        }
        self.end()
    }

    /// Names the image, and lets `write` add the result for it. For an archive of several images,
    /// a list `images` has that for each. `write` gets the position in [`Disk::images`].
    pub fn each_image(
        &mut self,
        path: &Path,
        disk: &Disk,
        write: &mut dyn FnMut(&mut Self, usize) -> io::Result<()>,
    ) -> io::Result<()> {
        self.image(path, disk)?;
        if disk.members().is_empty() {
            return write(self, 0);
        }
        self.begin_array("images")?;
        for (index, image) in disk.members().iter().enumerate() {
            self.begin_item()?;
            self.image(path, image)?;
            write(self, index)?;
            self.end()?;
        }
        self.end()
    }

    /// Closes what is open, and ends with the warnings and whether the image was damaged.
    pub fn finish(self, console: &Console) -> io::Result<()> {
        self.finish_as(console.is_damaged(), console)
    }

    pub fn finish_as(mut self, is_damaged: bool, console: &Console) -> io::Result<()> {
        self.end_to_top()?;
        self.field("warnings", console.said())?;
        self.field("damaged", is_damaged)?;
        self.out.write_all(b"\n}\n")?;
        self.out.flush()
    }
}

/// What an E01 records of how it was made. The hashes are those that it claims.
fn acquisition(disk: &Disk) -> Value {
    let case = disk.case_details().iter().map(|(key, value)| (*key, value.as_str()));
    let hashes = disk.stored_hashes().iter().flatten().map(|hash| (hash.algorithm(), hash.hex()));
    json!({"case": Value::from_iter(case), "stored_hashes": Value::from_iter(hashes)})
}
