//! The forms in which a command prints its result.

use std::io::{self, Write};

use crate::console::{Console, Stdout, stdout};
use crate::csv::Csv;
use crate::folders::Scope;
use crate::json::Json;

/// The flags of a command whose result is a table.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Format {
    /// Print JSON, with every detail
    #[arg(long)]
    pub json: bool,
    /// Print CSV, for a spreadsheet
    #[arg(long, conflicts_with = "json")]
    pub csv: bool,
}

impl Format {
    pub fn is_text(self) -> bool {
        !self.json && !self.csv
    }

    /// `columns` head the table if it is CSV.
    pub fn output(self, scope: Scope, columns: &[&[&str]]) -> io::Result<Output> {
        if self.csv { Csv::new(columns).map(Output::Csv) } else { Output::new(self.json, scope) }
    }
}

/// A command's result for one volume or, with `--all`, for each.
pub enum Output {
    Text(Stdout),
    Json(Json<Stdout>),
    Csv(Csv),
}

impl Output {
    /// With `--all`, JSON has a list `volumes` of what it otherwise has at the top.
    pub fn new(as_json: bool, scope: Scope) -> io::Result<Self> {
        if !as_json {
            return Ok(Self::Text(stdout()));
        }
        let mut json = Json::new(stdout())?;
        if scope.all {
            json.begin_array("volumes")?;
        }
        Ok(Self::Json(json))
    }

    /// Starts the part for a volume, and ends the one before.
    pub fn begin(&mut self, scope: Scope, folder: Option<&str>) -> io::Result<()> {
        if let (Self::Json(json), true) = (self, scope.all) {
            json.end_to_top_member()?;
            json.begin_item()?;
            json.field("folder", folder)?;
        }
        Ok(())
    }

    pub fn finish(self, console: &Console) -> io::Result<()> {
        match self {
            Self::Text(mut out) => out.flush(),
            Self::Json(json) => json.finish(console),
            Self::Csv(csv) => csv.finish(),
        }
    }
}
