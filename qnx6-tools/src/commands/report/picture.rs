//! The disk's map as a bar, in which even one sector can be seen.

use qnx6_core::disk::{Map, Stretch, Use};

use crate::show;

/// The width of the picture, in its own units.
const WIDTH: f64 = 1000.0;
/// Each stretch gets this much, or an equal part of a third of the width, before size counts.
const LEAST_WIDTH: f64 = 4.0;
const WIDTH_OF_A_LETTER: f64 = 8.0;

pub struct Segment {
    pub x: f64,
    pub width: f64,
    pub class: &'static str,
    /// Empty if there is no room for it.
    pub label: String,
    pub offset: u64,
    pub size: String,
    pub region: String,
    pub usage: String,
}

pub fn segments(map: &Map) -> Vec<Segment> {
    let stretches = map.stretches();
    let total: u64 = stretches.iter().map(Stretch::size).sum();
    let least = LEAST_WIDTH.min(WIDTH / 3.0 / stretches.len() as f64);
    let shared = WIDTH - least * stretches.len() as f64;
    let mut x = 0.0;
    let segment = |stretch: &Stretch| {
        let width = least + shared * stretch.size() as f64 / total as f64;
        let (class, label) = match stretch.usage() {
            Use::Volume => ("volume", stretch.region().unwrap_or("")),
            Use::Other(name) => ("other", name),
            Use::Table => ("table", ""),
            Use::Blank => ("blank", ""),
            Use::Unreadable => ("unreadable", ""),
            Use::Unsearched => ("unsearched", ""),
            _ => ("unexplained", ""),
        };
        let fits = WIDTH_OF_A_LETTER * label.len() as f64 + LEAST_WIDTH <= width;
        x += width;
        Segment {
            x: x - width,
            width,
            class,
            label: if fits { label } else { "" }.into(),
            offset: stretch.offset(),
            size: show::size(stretch.size()),
            region: stretch.region().unwrap_or("").into(),
            usage: stretch.usage().to_string(),
        }
    };
    stretches.iter().map(segment).collect()
}
