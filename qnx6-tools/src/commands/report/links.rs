//! Links from the page to the files that `extract` or `recover` wrote.

use std::path::{Component, Path, PathBuf};

use crate::console::{Failure, Result};
use crate::show;

/// A browser shows these without running anything. Any other file's link leads to its folder.
const PASSIVE_TYPES: [&str; 13] =
    ["bmp", "gif", "jpeg", "jpg", "json", "log", "mp3", "mp4", "ogg", "png", "txt", "wav", "webp"];

/// Folders on the host that may have copies of the files.
#[derive(Default)]
pub struct Links(Vec<Folder>);

struct Folder {
    path: PathBuf,
    /// As seen from the page.
    url: String,
    is_used: bool,
}

impl Links {
    /// The URLs are relative, so that the page and the folders can move together.
    pub fn new(page: &Path, folders: &[PathBuf]) -> Result<Self> {
        let resolve = |path: &Path| {
            let folder = path.canonicalize().and_then(|folder| folder.read_dir().map(|_| folder));
            folder.map_err(|error| Failure::at_host(path, "link to it", error))
        };
        let mut links = Self::default();
        for path in folders {
            let parent = page.parent().filter(|parent| !parent.as_os_str().is_empty());
            let (from, to) = (resolve(parent.unwrap_or(Path::new(".")))?, resolve(path)?);
            let shared = from.components().zip(to.components()).take_while(|(a, b)| a == b).count();
            if shared == 0 {
                return Err(Failure::at_host(path, "link to it", "it is on another drive"));
            }
            let up = from.components().skip(shared).map(|_| "../".to_owned());
            let name =
                |part: Component<'_>| show::url_path(part.as_os_str().as_encoded_bytes()) + "/";
            let url = up.chain(to.components().skip(shared).map(name)).collect::<String>();
            links.0.push(Folder { path: to, url: format!("./{url}"), is_used: false });
        }
        Ok(links)
    }

    pub fn unused(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().filter(|folder| !folder.is_used).map(|folder| folder.path.as_path())
    }

    /// The URL for a path of the output, if a folder has a file of this size there. Otherwise empty.
    pub fn url(&mut self, path: &[u8], size: u64) -> String {
        let path = str::from_utf8(path).unwrap_or_default().trim_start_matches('/');
        let is_plain =
            Path::new(path).components().all(|part| matches!(part, Component::Normal(_)));
        let has_file = |folder: &Path| {
            folder.join(path).symlink_metadata().is_ok_and(|own| own.is_file() && own.len() == size)
        };
        let Some(folder) = self.0.iter_mut().find(|own| is_plain && has_file(&own.path)) else {
            return String::new();
        };
        folder.is_used = true;
        let extension = Path::new(path).extension().unwrap_or_default();
        let target = match PASSIVE_TYPES.iter().any(|own| extension.eq_ignore_ascii_case(own)) {
            true => path,
            false => path.trim_end_matches(|letter| letter != '/'),
        };
        format!("{}{}", folder.url, show::url_path(target.as_bytes()))
    }
}
