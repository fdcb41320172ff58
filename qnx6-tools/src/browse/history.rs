//! Deleted files, and what the last commit changed.

use std::ops::ControlFlow;
use std::sync::OnceLock;

use qnx6_core::recover::{self, Change, Item, Recovery};
use qnx6_core::{Escaped, Volume as Qnx6};
use serde_json::{Value, json};

use super::http::{Request, Response};
use super::listing::{name_has, page_of};
use super::session::{Image, Volume};
use crate::commands::diff::print::details;
use crate::commands::recover::{NOT_SEARCHED, item_notes, plain_verdict, removed_name, state};
use crate::console::{Failure, Result};
use crate::folders::Shown;
use crate::show;

/// A result with the damage that was met on the way, or why there is none.
type Found<T> = OnceLock<std::result::Result<(T, Vec<String>), String>>;

/// Each is found when it is first asked for.
#[derive(Default)]
pub struct History {
    recovery: Found<Recovery>,
    changes: Found<Vec<Change>>,
}

impl Volume {
    fn find_once<'a, T>(
        &self,
        found: &'a Found<T>,
        find: impl FnOnce(&Qnx6, &Shown) -> qnx6_core::Result<T>,
    ) -> Result<&'a (T, Vec<String>)> {
        let find = || -> Result<_> {
            let shown = self.view(false)?;
            let result = find(&shown.volume()?, &shown)?;
            Ok((result, [self.doubts(&shown), shown.console.said()].concat()))
        };
        let found = found.get_or_init(|| find().map_err(|failure| failure.to_string()));
        found.as_ref().map_err(|cause| Failure::Failed(cause.clone()))
    }

    fn recovery(&self) -> Result<&(Recovery, Vec<String>)> {
        self.find_once(&self.history.recovery, |volume, shown| {
            recover::find(volume, &mut shown.report_damage())
        })
    }

    /// The deleted file or older version that a request names, if it names one.
    pub fn old_item(&self, request: &Request) -> Result<Option<&Item>> {
        if !request.has("old") {
            return Ok(None);
        }
        let item = self.recovery()?.0.items().get(request.number::<usize>("old")?);
        item.map(Some).ok_or(Failure::Usage("there is no such file".into()))
    }
}

pub fn describe_item(item: &Item) -> Value {
    let [words, explanation] = plain_verdict(item.verdict());
    json!({
        "name": Escaped::new(item.path().unwrap_or(item.name())).to_string(),
        "state": state(item),
        "verdict": item.verdict().to_string(),
        "words": words,
        "explanation": explanation,
        "source": item.source().to_string(),
        "notes": item_notes(item),
        "size": show::size(item.metadata().len()),
        "deleted": item.deleted_at().map(show::time),
    })
}

pub fn deleted(image: &Image, request: &Request) -> Result<Response> {
    let (volume, words) = (image.volume(request)?, request.text("filter").to_lowercase());
    let (recovery, damage) = volume.recovery()?;
    let (items, names) = (recovery.items(), recovery.names());
    // Removed names follow the items.
    let name_of = |index: usize| match items.get(index) {
        Some(item) => item.path().unwrap_or(item.name()),
        None => names[index - items.len()].name().unwrap_or_default(),
    };
    let indexes = Vec::from_iter(
        (0..items.len() + names.len()).filter(|&index| name_has(name_of(index), &words)),
    );
    let inner = Shown { folder: None, ..volume.view(false)? };
    let describe = |&index: &usize| match items.get(index) {
        Some(item) => {
            let mut row = describe_item(item);
            row["old"] = index.into();
            row
        }
        None => {
            let removed = &names[index - items.len()];
            let explanation = "A folder still shows that it once had this name. The entry says nothing of the content.";
            json!({"name": removed_name(&inner, removed), "state": removed.fate().to_string(), "words": "name only", "explanation": explanation})
        }
    };
    let rows = Value::from_iter(indexes[page_of(request, indexes.len())].iter().map(describe));
    Ok(Response::json(
        json!({"total": indexes.len(), "rows": rows, "damage": damage, "not_searched": NOT_SEARCHED}),
    ))
}

pub fn changes(image: &Image, request: &Request) -> Result<Response> {
    let (volume, words) = (image.volume(request)?, request.text("filter").to_lowercase());
    let (changes, damage) = volume.find_once(&volume.history.changes, |volume, shown| {
        let mut changes = Vec::new();
        let mut keep = |change| {
            changes.push(change);
            ControlFlow::Continue(())
        };
        recover::diff(volume, &mut keep, &mut shown.report_damage())?;
        Ok(changes)
    })?;
    let changes = Vec::from_iter(changes.iter().filter(|change| name_has(change.path(), &words)));
    let describe = |change: &&Change| {
        let origin = change.old_path().map(|path| format!("from {}", Escaped::new(path)));
        json!({
            "name": Escaped::new(change.path()).to_string(),
            "path": show::url_path(change.path()),
            "kind": change.kind().to_string(),
            "details": Vec::from_iter(origin.into_iter().chain(details(change))).join(", "),
            "is_dir": change.after().or(change.before()).is_some_and(|own| own.is_dir()),
            "is_gone": change.after().is_none(),
        })
    };
    let rows = Value::from_iter(changes[page_of(request, changes.len())].iter().map(describe));
    Ok(Response::json(json!({"total": changes.len(), "rows": rows, "damage": damage})))
}
