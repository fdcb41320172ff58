//! Searches names or content, and sends each finding at once, as a line of JSON.
//!
//! The last line has `end`. Without it, the page knows that the search was broken off.

use std::cmp::Ordering;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use qnx6_core::Escaped;
use qnx6_core::recover::{Hit, Query, QueryOptions, SearchEvent, State};
use serde_json::{Value, json};

use super::http::{Request, Response};
use super::listing::name_has;
use super::session::{Image, Volume};
use crate::console::{Console, Result, lock, until_failure};
use crate::folders::Shown;
use crate::owners::Owners;
use crate::show;

/// More would slow the page, and nobody reads them.
const MOST_LINES: usize = 5000;
const MOST_DAMAGE: usize = 100;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

struct Lines<'a> {
    out: &'a mut dyn Write,
    count: usize,
    damage_count: usize,
    progress_due: Instant,
}

impl Lines<'_> {
    fn write(&mut self, line: &Value) -> io::Result<()> {
        writeln!(self.out, "{line}").and_then(|()| self.out.flush())
    }

    /// Fails when there are too many, which ends the search.
    fn finding(&mut self, line: Value) -> io::Result<()> {
        self.count += 1;
        if self.count > MOST_LINES {
            Err(io::ErrorKind::QuotaExceeded.into())
        } else {
            self.write(&line)
        }
    }

    fn damage(&mut self, message: impl ToString) -> io::Result<()> {
        self.damage_count += 1;
        match self.damage_count.cmp(&MOST_DAMAGE) {
            Ordering::Less => self.write(&json!({"damage": message.to_string()})),
            Ordering::Equal => self.write(&json!({"damage": "there is more, which is not listed"})),
            Ordering::Greater => self.progress(None),
        }
    }

    /// Writing also shows whether the page has cancelled the search.
    fn progress(&mut self, share: Option<f64>) -> io::Result<()> {
        if Instant::now() < self.progress_due {
            return Ok(());
        }
        self.progress_due = Instant::now() + PROGRESS_INTERVAL;
        self.write(&json!({"progress": share}))
    }
}

pub fn start(image: Arc<Image>, request: &Request) -> Result<Response> {
    let words = request.text("words").to_owned();
    let options =
        QueryOptions::new().fixed(!request.has("regex")).ignore_case(!request.has("case"));
    let query =
        (request.text("in") == "content").then(|| options.compile(&[&words])).transpose()?;
    Ok(Response::stream("application/x-ndjson", move |out| {
        let mut lines = Lines { out, count: 0, damage_count: 0, progress_due: Instant::now() };
        lines.progress(None)?;
        let volumes = lock(&image.volumes).clone();
        let searched = match query {
            Some(query) => search_content(&image, &volumes, &query, &mut lines),
            None => search_names(&volumes, &words.to_lowercase(), &mut lines),
        };
        match searched {
            Err(error) if error.kind() != io::ErrorKind::QuotaExceeded => Err(error.into()),
            _ => Ok(lines.write(&json!({"end": true, "is_complete": searched.is_ok()}))?),
        }
    }))
}

fn search_names(volumes: &[Arc<Volume>], words: &str, lines: &mut Lines<'_>) -> io::Result<()> {
    for (index, volume) in volumes.iter().enumerate() {
        let named = |damage: &dyn std::fmt::Display| format!("{}: {damage}", volume.name);
        volume.doubts(&volume.shown).iter().try_for_each(|doubt| lines.damage(named(doubt)))?;
        let walk = match volume.shown.files.walk("/") {
            Ok(walk) => walk,
            Err(error) => {
                lines.damage(named(&error))?;
                continue;
            }
        };
        for entry in walk {
            match entry {
                Ok(entry) if entry.depth() > 0 && name_has(entry.file_name(), words) => lines
                    .finding(json!({
                        "volume": index,
                        "name": Escaped::new(entry.path()).to_string(),
                        "path": show::url_path(entry.path()),
                        "is_dir": entry.metadata().is_dir(),
                    }))?,
                Ok(_) => lines.progress(None)?,
                Err(error) => lines.damage(named(&error))?,
            }
        }
    }
    Ok(())
}

fn find_owners(image: &Image, volumes: &[Arc<Volume>]) -> (Vec<Owners>, Vec<String>) {
    let console = Console::silent();
    let owners = image.disk.images().iter().enumerate().map(|(index, disk)| {
        let own =
            volumes.iter().filter(|volume| volume.image == index && volume.outer_file.is_none());
        let own = own
            .map(|volume| Shown { console: console.within(&volume.name), ..volume.shown.clone() });
        let named = image.reading.select.named(disk).ok().flatten();
        Owners::of_volumes(disk, &own.collect::<Vec<Shown>>()).within(named)
    });
    (owners.collect(), console.said())
}

fn search_content(
    image: &Image,
    volumes: &[Arc<Volume>],
    query: &Query,
    lines: &mut Lines<'_>,
) -> io::Result<()> {
    let (owners, damage) = image.owners.get_or_init(|| find_owners(image, volumes));
    if image.console.is_damaged() {
        lines.damage("the image has damage, which the page on the disk lists")?;
    }
    damage.iter().try_for_each(|message| lines.damage(message))?;
    for (index, owners) in owners.iter().enumerate() {
        let mut handle = |event| match event {
            SearchEvent::Hit(hit) => {
                let folder = owners.folder(hit.place());
                let is_own = |own: &Arc<Volume>| own.image == index && own.shown.folder == folder;
                let volume = hit.place().filesystem().and_then(|_| volumes.iter().position(is_own));
                lines.finding(describe(&hit, index, volume))
            }
            SearchEvent::Progress(offset) => {
                lines.progress(Some(offset as f64 / owners.range.end as f64))
            }
            SearchEvent::Damage(error) => lines.damage(error),
            _ => Ok(()),
        };
        until_failure(&mut handle, |each| {
            owners.locator.search(query, owners.range.clone(), each)
        })?;
    }
    Ok(())
}

fn describe(hit: &Hit, image: usize, volume: Option<usize>) -> Value {
    let place = hit.place();
    let text = |bytes| Escaped::new(bytes).to_string().replace("\\x00", "·");
    let is_in_file =
        matches!(place.state(), State::Live | State::Previous) || place.image_offset().is_none();
    json!({
        "volume": volume,
        "raw": image,
        "state": place.state().to_string(),
        "is_doubtful": place.is_doubtful(),
        "name": place.path().map(|path| Escaped::new(path).to_string()),
        "path": place.path().filter(|_| is_in_file).map(show::url_path),
        "image_offset": place.image_offset(),
        "file_offset": place.file_offset(),
        "size": hit.size(),
        "context": ([hit.before(), hit.text(), hit.after()].map(text)),
    })
}
