//! Files, zips and the report, for the browser to save. None that is damaged passes for whole.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use askama::Template;
use qnx6_core::host::{self, ExtractOptions, Notice};
use qnx6_core::{Escaped, limits};

use super::content::{Target, known_losses};
use super::http::{Request, Response};
use super::session::{Image, Volume};
use crate::commands::manifest::Records;
use crate::commands::report::{Links, Page};
use crate::console::{Console, Failure, Result, lock};
use crate::folders::Shown;

/// A file up to this size is read once before it is sent, to learn whether it is whole.
const LARGEST_TRIED: u64 = 256 << 20;
const MOST_LINKS: usize = 40;

/// A path that names what this one leads to, and not a symbolic link on the way.
fn followed(shown: &Shown, mut path: Vec<u8>) -> Vec<u8> {
    for _ in 0..MOST_LINKS {
        let Ok(target) = shown.files.read_link(&path) else { break };
        let folder =
            path.iter().rposition(|&byte| byte == b'/').filter(|_| !target.starts_with(b"/"));
        path.truncate(folder.map_or(0, |slash| slash + 1));
        path.extend(target);
    }
    path
}

/// The files beside a SQLite database that may hold its newest rows.
pub fn companions(shown: &Shown, path: &[u8]) -> Vec<Vec<u8>> {
    let path = &followed(shown, path.into())[..];
    let paths = [&b"-wal"[..], b"-journal"].map(|suffix| [path, suffix].concat());
    // One that damage may hide is taken too, so that the zip says so.
    let may_exist = |path: &Vec<u8>| {
        shown.files.metadata(path).map_or_else(|error| error.is_damage(), |own| own.is_file())
    };
    paths.into_iter().filter(may_exist).collect()
}

/// Starts the name of a download that is not of the present files.
fn age(request: &Request) -> &'static str {
    match (request.has("old"), request.has("snapshot")) {
        (true, _) => "RECOVERED-",
        (false, true) => "PREVIOUS-",
        (false, false) => "",
    }
}

pub fn file(image: Arc<Image>, request: &Request) -> Result<Response> {
    let target = Target::of(&image, request)?;
    let (doubts, Target { volume, name, file, .. }) = (target.doubts(), target);
    if !request.has("old") && !companions(&volume.snapshot(request)?, &request.path()).is_empty() {
        return selection(image, request);
    }
    let size = file.metadata().len();
    if size - file.stored_len().min(size) > limits::ZERO_BYTES {
        return Err(Failure::Failed(
            "it is mostly holes, and too large to send; use `qnx6 extract`".into(),
        ));
    }
    let is_damaged = !known_losses(&volume, &file).is_empty()
        || (size <= LARGEST_TRIED && !file.copy_to(&mut io::sink())?.ranges().is_empty());
    let mark = match (is_damaged, !doubts.is_empty()) {
        (true, _) => "DAMAGED-",
        (false, true) => "DOUBTFUL-",
        (false, false) => "",
    };
    let send = move |out: &mut dyn Write| {
        match is_damaged {
            true => drop(file.copy_to(out)?),
            // Damage that shows only now breaks off the download.
            false => drop(io::copy(&mut io::BufReader::with_capacity(1 << 20, file), out)?),
        }
        Ok(())
    };
    let response = Response::stream("application/octet-stream", send);
    Ok(response.header("content-length", size).saved_as(&format!("{mark}{}{name}", age(request))))
}

pub fn selection(image: Arc<Image>, request: &Request) -> Result<Response> {
    let volume = image.volume(request)?;
    let mut shown = Shown { paths: request.paths(), ..volume.snapshot(request)? };
    shown.check_paths()?;
    let last_name = |path: &[u8]| {
        Escaped::new(path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)).to_string()
    };
    let name = match &shown.paths[..] {
        [only] if only != b"/" => last_name(only),
        _ => volume.name.clone(),
    };
    let companions = Vec::from_iter(shown.paths.iter().flat_map(|path| companions(&shown, path)));
    let targets = shown.paths.iter().map(|path| followed(&shown, path.clone()));
    let is_further =
        |path: &Vec<u8>| !shown.paths.contains(path) && shown.files.metadata(path).is_ok();
    let targets = Vec::from_iter(targets.filter(is_further));
    shown.paths.extend(companions.into_iter().chain(targets));
    let send = move |out: &mut dyn Write| write_zip(&image, &volume, &shown, out);
    Ok(Response::stream("application/zip", send).saved_as(&format!("{}{name}.zip", age(request))))
}

/// The zip has the folder `files`, `manifest.json`, and `DAMAGED.txt` if anything is not whole.
fn write_zip(image: &Image, volume: &Volume, shown: &Shown, out: &mut dyn Write) -> Result {
    let (extras, console) = (tempfile::tempdir()?, shown.console.clone());
    volume.doubts(shown).into_iter().for_each(|doubt| console.damage(doubt));
    if volume.outer_file.is_some() {
        console.note(format_args!(
            "the volume is the file {}, and offsets count from that file's start",
            volume.name
        ));
    }
    let manifest = std::fs::File::create(extras.path().join("manifest.json"))?;
    let mut records = Records::new(Some(manifest.into()), None, image.evidence())?;
    records.begin_volume(shown)?;
    let records = Arc::new(Mutex::new(records));
    let (listener, observer) = (records.clone(), console.clone());
    let mut extractor =
        ExtractOptions::new().records(true).to_zip(out, move |notice: Notice<'_>| {
            observer.observe(&notice);
            lock(&listener).observe(&notice);
        });
    extractor.add_files(&shown.files, Some("files"), &shown.paths)?;
    lock(&records).finish(&console)?;
    let mut names = vec!["/manifest.json"];
    if console.is_damaged() {
        let heading =
            "The image is damaged. Files here may be missing, old, or have zeros for what is lost.";
        std::fs::write(
            extras.path().join("DAMAGED.txt"),
            format!("{heading}\r\n\r\n{}\r\n", console.said().join("\r\n")),
        )?;
        names.push("/DAMAGED.txt");
    }
    extractor.add_files(&host::folder_files(extras.path())?, None, &names)?;
    Ok(extractor.finish()?)
}

pub fn report(image: Arc<Image>) -> Response {
    let name = Escaped::new(image.path.file_name().unwrap_or_default().as_encoded_bytes());
    let name = format!("{name}-report.html");
    let send = move |out: &mut dyn Write| {
        let page = Page::of(
            &image.path,
            &image.disk,
            &image.reading,
            Links::default(),
            &Console::silent(),
        )?;
        Ok(page.write_into(out)?)
    };
    Response::stream("application/octet-stream", send).saved_as(&name)
}
