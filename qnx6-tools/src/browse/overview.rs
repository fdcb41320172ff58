//! The disk as a whole: its identity, its map and the health of each volume.

use qnx6_core::Snapshot;
use serde_json::{Value, json};

use super::http::{Request, Response};
use super::session::{Image, Volume};
use crate::commands::report::findings::problems;
use crate::commands::scan::headline;
use crate::console::{Result, lock};
use crate::show;

fn describe(volume: &Volume) -> Value {
    let (region, qnx6) = (&volume.shown.region, volume.shown.files.volume());
    let active = qnx6.as_ref().map(|own| own.superblock());
    json!({
        "name": volume.name,
        "content": region.content().to_string(),
        "offset": region.offset(),
        "size": show::size(region.occupied()),
        "used": Some(volume.shown.files.usage().used_bytes()).filter(|&used| used <= region.occupied()).map(show::size),
        "identity": active.map(show::identity),
        "committed": active.filter(|own| !own.is_inferred()).map(|own| show::time(own.commit_time())),
        "is_qnx6": qnx6.is_some(),
        "has_previous": qnx6.as_ref().is_some_and(|own| own.superblocks().get(Snapshot::Previous).is_ok()),
        "outer_file": volume.outer_file,
    })
}

pub fn disk(image: &Image) -> Response {
    let segments = image.segments.iter().map(|own| {
        json!({"width": own.width, "class": own.class, "label": own.label, "offset": own.offset, "size": own.size, "usage": own.usage})
    });
    Response::json(json!({
        "description": Vec::from_iter(image.disk.images().iter().map(headline)).join("; "),
        "evidence": Value::from_iter(image.evidence().rows().into_iter().map(<[String; 2]>::from).map(Vec::from)),
        "segments": Value::from_iter(segments),
        "volumes": Value::from_iter(lock(&image.volumes).iter().map(|volume| describe(volume))),
        "is_damaged": image.console.is_damaged(),
        "is_deep": image.reading.deep || image.reading.select.is_named(),
        "messages": image.console.said(),
    }))
}

/// Checks all metadata of a volume. The content of its files is not read.
pub fn health(image: &Image, request: &Request) -> Result<Response> {
    let volume = image.volume(request)?;
    let shown = volume.view(false)?;
    volume.doubts(&shown).into_iter().for_each(|doubt| shown.console.damage(doubt));
    match shown.files.volume() {
        Some(qnx6) => _ = problems(&shown, &qnx6),
        None => {
            shown.files.walk("/")?.filter_map(|entry| entry.err()).for_each(shown.report_damage())
        }
    }
    Ok(Response::json(json!({"problems": shown.console.said()})))
}
