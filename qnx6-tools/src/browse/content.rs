//! One file, or the raw bytes of the disk: its details and what a preview needs.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use qnx6_core::device::Device;
use qnx6_core::disk::DiskOptions;
use qnx6_core::recover::Verdict;
use qnx6_core::{Escaped, ExtentKind, File, Metadata};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::history::describe_item;
use super::http::{Request, Response};
use super::listing::crumbs;
use super::session::{Image, Volume, find_volumes};
use crate::commands::recover::attributes;
use crate::console::{Failure, Result, lock};
use crate::folders::Shown;
use crate::select::Reading;
use crate::show;

const LARGEST_WINDOW: u64 = 1 << 20;
const LARGEST_PICTURE: u64 = 32 << 20;
const SHOWN_EXTENTS: usize = 100;

/// The file that a request names.
pub struct Target {
    pub volume: Arc<Volume>,
    /// Its last name, escaped.
    pub name: String,
    pub file: File,
    /// Whether it is an old file that other content may be mixed into.
    is_contested: bool,
    shown: Shown,
}

impl Target {
    pub fn of(image: &Image, request: &Request) -> Result<Self> {
        let volume = image.volume(request)?;
        let shown = volume.snapshot(request)?;
        let (path, file, is_contested) = match volume.old_item(request)? {
            Some(item) => {
                let none = || Failure::Failed("it has no content that can be read".into());
                (
                    item.name().to_vec(),
                    item.file().cloned().ok_or_else(none)?,
                    item.verdict() != Verdict::Free,
                )
            }
            None => (request.path(), shown.files.open_file(request.path())?, false),
        };
        let name =
            Escaped::new(path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()).to_string();
        Ok(Self { volume, name, file, is_contested, shown })
    }

    /// Why its content may be old or foreign, even where it can be read.
    pub fn doubts(&self) -> Vec<String> {
        let mut doubts = self.volume.doubts(&self.shown);
        doubts.extend(self.file.doubt().map(|doubt| doubt.to_string()));
        doubts.extend(
            self.is_contested.then(|| format!("{} is an old file that is not whole", self.name)),
        );
        doubts
    }
}

/// A file as a device, so that it is read like the disk and can hold a volume.
struct Content(File);

impl Device for Content {
    fn size(&self) -> u64 {
        self.0.metadata().len()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let is_whole = self.0.read_at(buf, offset)? == buf.len();
        if is_whole { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }
}

/// The ranges of a file that are known to be lost without reading its content.
pub fn known_losses(volume: &Volume, file: &File) -> Vec<Range<u64>> {
    let disk = &volume.disk.images()[volume.image];
    let mut lost = Vec::new();
    for extent in file.extents() {
        match (extent.kind(), extent.image_offset()) {
            (ExtentKind::Data, Some(start)) if !volume.shown.region.is_scattered() => {
                let in_file = |offset: u64| offset - start + extent.offset();
                let unread = disk.unread(start..start.saturating_add(extent.size()));
                lost.extend(unread.map(|range| in_file(range.start)..in_file(range.end)));
            }
            (ExtentKind::Data | ExtentKind::Hole, _) => {}
            _ => lost.push(extent.range()),
        }
    }
    lost
}

fn facts(metadata: &Metadata) -> Value {
    json!([
        ["Owner", format!("user {}, group {}", metadata.uid(), metadata.gid())],
        ["Mode", format!("{} ({:04o})", metadata.mode_string(), metadata.permissions())],
        ["Created", show::time(metadata.created())],
        ["Modified", show::time(metadata.modified())],
        ["Accessed", show::time(metadata.accessed())],
        ["Changed", show::time(metadata.changed())],
        ["Inode", metadata.inode().to_string()],
    ])
}

/// Only these are ever served as pictures. SVG is not among them, since it can hold a script.
fn picture_type(head: &[u8]) -> Option<&'static str> {
    match head {
        [0x89, b'P', b'N', b'G', ..] => Some("image/png"),
        [0xFF, 0xD8, 0xFF, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', ..] => Some("image/gif"),
        [b'B', b'M', _, _, _, _, 0, 0, 0, 0, ..] => Some("image/bmp"),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Some("image/webp"),
        _ => None,
    }
}

/// Empty if it cannot be read.
fn head_of(file: &File) -> Vec<u8> {
    let mut head = vec![0; 16];
    let len = file.read_at(&mut head, 0).unwrap_or(0);
    head.truncate(len);
    head
}

pub fn details(image: &Image, request: &Request) -> Result<Response> {
    if request.has("raw") {
        return Ok(Response::json(json!({"size": source(image, request)?.size()})));
    }
    let volume = image.volume(request)?;
    let (shown, path) = (volume.snapshot(request)?, request.path());
    let mut details = match volume.old_item(request)? {
        Some(item) => json!({"old": describe_item(item), "facts": attributes(item).map(facts)}),
        None => {
            let own = shown.files.symlink_metadata(&path)?;
            let target = own.is_symlink().then(|| shown.files.read_link(&path)).transpose()?;
            json!({
                "crumbs": crumbs(&path),
                "facts": facts(&shown.files.metadata(&path).unwrap_or(own)),
                "target": target.map(|target| Escaped::new(&target).to_string()),
                "companions": super::download::companions(&shown, &path).len(),
            })
        }
    };
    let mut damage = volume.doubts(&shown);
    match Target::of(image, request) {
        Err(failure) => details["no_content"] = failure.to_string().into(),
        Ok(Target { file, .. }) => {
            let (size, lost) = (file.metadata().len(), known_losses(&volume, &file));
            let extents = file.extents().take(SHOWN_EXTENTS).map(|own| {
                json!({"offset": own.offset(), "size": own.size(), "kind": own.kind().to_string(), "image_offset": own.image_offset()})
            });
            let probe = DiskOptions::new().from_raw_device(Content(file.clone()));
            let is_on_disk = volume.outer_file.is_none() && !volume.shown.region.is_scattered();
            damage.extend(file.doubt().map(|doubt| doubt.to_string()));
            details["size"] = size.into();
            details["size_text"] = show::size(size).into();
            details["lost"] = (!lost.is_empty()).then(|| show::ranges(&lost)).into();
            details["extents"] = Value::from_iter(extents);
            details["raw"] = is_on_disk.then_some(volume.image).into();
            details["is_picture"] =
                (size <= LARGEST_PICTURE && picture_type(&head_of(&file)).is_some()).into();
            details["holds_files"] =
                probe.regions().iter().any(|region| region.kind().is_some()).into();
        }
    }
    details["damage"] = damage.into();
    Ok(Response::json(details))
}

fn source(image: &Image, request: &Request) -> Result<Box<dyn Device>> {
    if !request.has("raw") {
        return Ok(Box::new(Content(Target::of(image, request)?.file)));
    }
    let disk = image.disk.images().get(request.number::<usize>("raw")?);
    Ok(Box::new(disk.ok_or(Failure::Usage("there is no such image".into()))?.whole()))
}

/// A window of the content. The header `lost` has the ranges of it that are zeros for that reason.
pub fn bytes(image: &Image, request: &Request) -> Result<Response> {
    let (source, offset) = (source(image, request)?, request.number("at")?);
    let len = request
        .number::<u64>("size")?
        .min(LARGEST_WINDOW)
        .min(source.size().saturating_sub(offset));
    let (mut bytes, mut lost) = (vec![0; len as usize], Vec::<[usize; 2]>::new());
    qnx6_storage::device::helpers::read_around_errors(
        &*source,
        &mut bytes,
        offset,
        &mut |start, len, _| match lost.last_mut() {
            Some([_, end]) if *end == start => *end += len,
            _ => lost.push([start, start + len]),
        },
    );
    Ok(Response::bytes("application/octet-stream", bytes)
        .header("lost", json!(lost))
        .saved_as("bytes"))
}

pub fn picture(image: &Image, request: &Request) -> Result<Response> {
    let Target { file, .. } = Target::of(image, request)?;
    let kind = picture_type(&head_of(&file)).filter(|_| file.metadata().len() <= LARGEST_PICTURE);
    let kind = kind.ok_or(Failure::Failed("it is no picture that can be shown".into()))?;
    let mut bytes = vec![0; file.metadata().len() as usize];
    file.read_at(&mut bytes, 0)?;
    Ok(Response::bytes(kind, bytes))
}

/// Hashes what is written to it, and sends a space now and then, which fails once the page has gone.
struct Hashing<'a> {
    hasher: Sha256,
    unannounced: usize,
    out: &'a mut dyn Write,
}

impl Write for Hashing<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.hasher.update(bytes);
        self.unannounced += bytes.len();
        if self.unannounced >= 64 << 20 {
            self.unannounced = 0;
            self.out.write_all(b" ").and_then(|()| self.out.flush())?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn hash(image: &Image, request: &Request) -> Result<Response> {
    let Target { file, .. } = Target::of(image, request)?;
    Ok(Response::stream("application/json", move |out| {
        let mut hashing = Hashing { hasher: Sha256::new(), unannounced: 0, out };
        let losses = file.copy_to(&mut hashing)?;
        let lost = (!losses.ranges().is_empty()).then(|| show::ranges(losses.ranges()));
        let sha256 = show::hex(&hashing.hasher.finalize());
        Ok(write!(hashing.out, "{}", json!({"sha256": sha256, "lost": lost}))?)
    }))
}

/// Opens the filesystems in a file as further volumes, and answers with the index of the first.
pub fn enter(image: &Image, request: &Request) -> Result<Response> {
    let keys = ["volume", "snapshot", "path", "old"].into_iter().filter(|key| request.has(key));
    let outer_file = Some(Value::from_iter(keys.map(|key| (key, request.text(key)))));
    let position = || lock(&image.volumes).iter().position(|own| own.outer_file == outer_file);
    if position().is_none() {
        let target = Target::of(image, request)?;
        let (mut doubts, Target { volume, name, file, .. }) = (target.doubts(), target);
        if !known_losses(&volume, &file).is_empty() {
            doubts.push(format!("part of {name}, which holds this volume, is lost"));
        }
        let (disk, console) =
            (Arc::new(DiskOptions::new().open_device(Content(file))?), image.console.within(&name));
        let (volumes, _) = find_volumes(&disk, &Reading::default(), &console, &|_, _| {})?;
        let has_several = volumes.len() > 1;
        lock(&image.volumes).extend(volumes.into_iter().map(|own| {
            let name = if has_several { format!("{name}: {}", own.name) } else { name.clone() };
            Arc::new(Volume {
                name,
                outer_file: outer_file.clone(),
                outer_doubts: doubts.clone(),
                ..own
            })
        }));
    }
    Ok(Response::json(json!({"volume": position()})))
}
