//! A directory, sorted and filtered, a page at a time.

use std::ops::Range;

use qnx6_core::{Escaped, FileType, InodeNumber, Timestamp};
use serde_json::{Value, json};

use super::http::{Request, Response};
use super::session::Image;
use crate::console::{Result, lock};
use crate::folders::Shown;
use crate::show;

const PAGE: usize = 200;

/// The directory that was last asked for. Scrolling through it then costs no further reading.
pub struct Listing {
    /// All of the request but its page.
    key: [String; 6],
    rows: Vec<Row>,
    damage: Vec<String>,
}

struct Row {
    name: Box<[u8]>,
    inode: InodeNumber,
    kind: FileType,
    size: u64,
    modified: Timestamp,
}

/// The rows of a list of `total` that a request asks for.
pub fn page_of(request: &Request, total: usize) -> Range<usize> {
    let start = request.number("from").unwrap_or(0).min(total);
    start..total.min(start + PAGE)
}

/// Whether the text that is shown for a name has `words`, which are in lower case.
pub fn name_has(name: &[u8], words: &str) -> bool {
    words.is_empty() || Escaped::new(name).to_string().to_lowercase().contains(words)
}

/// A link to each directory from the root down to `path`.
pub fn crumbs(path: &[u8]) -> Value {
    let mut so_far = Vec::new();
    let names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
    Value::from_iter(names.map(|name| {
        so_far = [&so_far[..], b"/", name].concat();
        json!({"name": Escaped::new(name).to_string(), "path": show::url_path(&so_far)})
    }))
}

impl Listing {
    fn read(key: [String; 6], shown: &Shown, request: &Request) -> Result<Self> {
        let (mut rows, words) = (Vec::new(), request.text("filter").to_lowercase());
        for entry in shown.files.read_dir(request.path())? {
            match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
                Ok((own, entry)) if name_has(entry.file_name(), &words) => rows.push(Row {
                    name: entry.file_name().into(),
                    inode: own.inode(),
                    kind: own.file_type(),
                    size: if own.is_file() { own.len() } else { 0 },
                    modified: own.modified(),
                }),
                Ok(_) => {}
                Err(error) => shown.console.damage(error),
            }
        }
        let (order, is_reversed) = (request.text("sort"), request.has("reverse"));
        rows.sort_unstable_by(|one, other| {
            let [own, others] = [one, other].map(|row| row.name.iter().map(u8::to_ascii_lowercase));
            let by_value = match order {
                "size" => one.size.cmp(&other.size),
                "time" => one.modified.cmp(&other.modified),
                _ => std::cmp::Ordering::Equal,
            };
            let ordering =
                by_value.then_with(|| own.cmp(others)).then_with(|| one.name.cmp(&other.name));
            let folders_first =
                (other.kind == FileType::Directory).cmp(&(one.kind == FileType::Directory));
            folders_first.then(if is_reversed { ordering.reverse() } else { ordering })
        });
        Ok(Self { key, rows, damage: shown.console.said() })
    }
}

pub fn page(image: &Image, request: &Request) -> Result<Response> {
    let volume = image.volume(request)?;
    let (shown, path) = (volume.snapshot(request)?, request.path());
    let key = ["volume", "snapshot", "path", "filter", "sort", "reverse"]
        .map(|own| request.text(own).into());
    let mut cached = lock(&image.listing);
    let listing = match cached.take().filter(|listing| listing.key == key) {
        Some(listing) => cached.insert(listing),
        None => cached.insert(Listing::read(key, &shown, request)?),
    };
    let doubts = volume.doubts(&shown);
    let expects_losses = !doubts.is_empty()
        || volume.disk.images()[volume.image].unread(0..u64::MAX).next().is_some();
    let describe = |row: &Row| {
        let own_path = [path.strip_suffix(b"/").unwrap_or(&path), b"/", &row.name].concat();
        let target =
            (row.kind == FileType::Symlink).then(|| shown.files.read_link_of(row.inode).ok());
        let is_damaged = row.kind == FileType::File
            && shown.files.open_file_of(row.inode).map_or(true, |file| {
                // Finding the losses of a large file takes long, so only opening it shows them.
                (expects_losses || row.size < 1 << 20)
                    && !super::content::known_losses(&volume, &file).is_empty()
            });
        json!({
            "name": Escaped::new(&row.name).to_string(),
            "path": show::url_path(&own_path),
            "is_dir": row.kind == FileType::Directory || (target.is_some() && shown.files.metadata(&own_path).is_ok_and(|own| own.is_dir())),
            "target": target.flatten().map(|target| Escaped::new(&target).to_string()),
            "size": (row.kind == FileType::File).then(|| show::size(row.size)),
            "modified": show::time(row.modified),
            "is_damaged": is_damaged,
        })
    };
    Ok(Response::json(json!({
        "total": listing.rows.len(),
        "rows": Value::from_iter(listing.rows[page_of(request, listing.rows.len())].iter().map(describe)),
        "crumbs": crumbs(&path),
        "damage": ([&doubts[..], &listing.damage].concat()),
    })))
}
