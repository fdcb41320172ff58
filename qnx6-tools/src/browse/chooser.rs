//! The computer's own folders, from which a person chooses an image.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use qnx6_core::Escaped;
use serde_json::{Value, json};

use super::http::{Request, Response};
use super::session::Session;
use crate::console::{Failure, Result};
use crate::select::Reading;
use crate::{platform, show};

/// A path that the person typed, or else one that an earlier listing gave.
fn path_of(request: &Request) -> Option<PathBuf> {
    // Windows' "Copy as path" adds the quotes.
    let typed = request.text("typed").trim().trim_matches('"');
    let listed = || request.paths().pop().map(platform::host_path);
    (!typed.is_empty()).then(|| typed.into()).or_else(listed)
}

fn link(name: &std::ffi::OsStr, path: &Path) -> Value {
    let name = name.to_string_lossy();
    json!({"name": name.replace(Escaped::hides, "\u{fffd}"), "path": show::url_path(path.as_os_str().as_encoded_bytes())})
}

pub fn list(request: &Request) -> Result<Response> {
    let folder = path_of(request).unwrap_or_else(|| ".".into());
    let failed = |error| Failure::at_host(&folder, "list it", error);
    let folder = std::path::absolute(&folder).map_err(failed)?;
    let mut entries = Vec::new();
    for entry in folder.read_dir().map_err(failed)? {
        let entry = entry.map_err(failed)?;
        let (name, metadata) = (entry.file_name(), entry.path().metadata().ok());
        if !name.as_encoded_bytes().starts_with(b".") {
            let is_dir = metadata.as_ref().is_some_and(|own| own.is_dir());
            let mut row = link(&name, &entry.path());
            row["is_dir"] = is_dir.into();
            row["size"] =
                metadata.filter(|own| own.is_file()).map(|own| show::size(own.len())).into();
            entries.push((!is_dir, name.to_ascii_lowercase(), row));
        }
    }
    entries.sort_by(|one, other| (one.0, &one.1).cmp(&(other.0, &other.1)));
    let crumb = |path: &Path| link(path.file_name().unwrap_or(path.as_os_str()), path);
    let mut crumbs: Vec<Value> = folder.ancestors().map(crumb).collect();
    crumbs.reverse();
    let home = std::env::home_dir().map(|home| link("Home".as_ref(), &home));
    let roots = platform::roots().into_iter().map(|root| link(root.as_os_str(), &root));
    let rows = Value::from_iter(entries.into_iter().map(|(.., row)| row));
    let places = Value::from_iter(home.into_iter().chain(roots));
    Ok(Response::json(json!({"crumbs": crumbs, "places": places, "rows": rows})))
}

/// Opens a file. For a folder it only says that this is one.
pub fn open(session: &Arc<Session>, request: &Request) -> Result<Response> {
    let path = path_of(request).ok_or(Failure::Usage("no file is named".into()))?;
    if path.is_dir() {
        return Ok(Response::json(json!({"folder": link(path.as_os_str(), &path)["path"]})));
    }
    let reading = Reading { deep: request.has("deep"), ..session.reading_for(&path) };
    session.open(path, reading);
    Ok(Response::json(json!({})))
}
