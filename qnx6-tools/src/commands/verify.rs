//! `qnx6 verify`: the hashes of a whole disk, held against those that its acquisition stored.
//!
//! The disk is read once, and each hash is made on a thread of its own.

use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use qnx6_core::device::{Device, Window};
use qnx6_core::disk::{Disk, DiskOptions};
use qnx6_core::host::Notice;
use qnx6_storage::device::helpers::read_around_errors;
use qnx6_storage::span::{Span, append_range};
use serde_json::json;
use sha2::Digest;

use crate::advice::advised;
use crate::console::{Console, Result, stdout};
use crate::json::Json;
use crate::opening::{self, Opening};
use crate::{select, show};

const PIECE: usize = 1 << 20;
/// How many pieces the reader may be ahead of a hash.
const AHEAD: usize = 8;
/// Past this many unreadable bytes it stops, since a small file can claim any size.
const MOST_LOST: u64 = 1 << 30;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    #[command(flatten)]
    opening: Opening,
    /// Hash only this partition, whatever it holds
    #[arg(short = 'P', long, value_name = "N", value_parser = select::partition)]
    partition: Option<u32>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

type Piece = Arc<Vec<u8>>;

struct Hash {
    algorithm: &'static str,
    /// `None` if the reading stopped early.
    computed: Option<String>,
    stored: Vec<String>,
}

impl Hash {
    /// `None` if there is nothing to compare.
    fn matches(&self) -> Option<bool> {
        let computed = self.computed.as_ref().filter(|_| !self.stored.is_empty())?;
        Some(self.stored.iter().all(|stored| stored == computed))
    }
}

/// The bytes that could not be read, which are hashed as zeros.
#[derive(Default)]
struct Losses {
    ranges: Vec<Range<u64>>,
    bytes: u64,
    first_cause: Option<io::Error>,
    stopped_at: Option<u64>,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let options = DiskOptions::new().search_bytes(0);
        let disk = self.opening.open(options, &self.image)?;
        if self.partition.is_some() {
            opening::check_one_image(&disk)?;
        }
        opening::warn_of_archive(&disk, console);
        // The stored hashes of an E01 around an archive of several images cover that archive.
        if !disk.members().is_empty() && !disk.stored_hashes().is_empty() {
            Verified::of(&disk, console);
        }
        let verify = |image| match self.partition {
            Some(number) => Verified::of_partition(image, number, console),
            None => Ok(Verified::of(image, &opening::console_for(image, &disk, console))),
        };
        let results = disk.images().iter().map(verify).collect::<Result<Vec<_>>>()?;
        if let Some(member) = disk.member() {
            console
                .note(format_args!("the hashes are those of the disk in its member \"{member}\""));
        }
        if self.json {
            let mut out = Json::new(stdout())?;
            out.each_image(&self.image, &disk, &mut |out, index| {
                out.field("partition", self.partition)?;
                results[index].write_json(out)
            })?;
            return Ok(out.finish(console)?);
        }
        for Verified { disk: image, hashes, .. } in &results {
            print_text(image.member().filter(|_| results.len() > 1), hashes)?;
        }
        Ok(())
    }
}

/// The result for one image.
struct Verified<'a> {
    disk: &'a Disk,
    hashes: [Hash; 3],
    losses: Losses,
}

impl<'a> Verified<'a> {
    fn of(disk: &'a Disk, console: &Console) -> Self {
        let unread_hashes = disk.stored_hashes().iter().filter_map(|hash| hash.as_ref().err());
        disk.warnings()
            .iter()
            .chain(unread_hashes)
            .for_each(|warning| console.damage(advised(warning)));

        console.start_progress("hashing", disk.size());
        let (computed, losses) = hash_all(&disk.stored_bytes(), console);
        console.end_progress();
        let hashes = computed.map(|(algorithm, computed)| {
            let own =
                disk.stored_hashes().iter().flatten().filter(|hash| hash.algorithm() == algorithm);
            let stored = own.map(|hash| hash.hex().to_owned()).collect();
            Hash {
                algorithm,
                computed: Some(computed).filter(|_| losses.stopped_at.is_none()),
                stored,
            }
        });
        losses.report(console);
        let unacquired: Vec<Range<u64>> = disk.unacquired().collect();
        if !unacquired.is_empty() {
            let ranges = show::ranges(&unacquired);
            console.damage(format_args!(
                "bytes {ranges} were not acquired; the filler that is stored for them is hashed"
            ));
        }
        for hash in hashes.iter().filter(|hash| hash.matches() == Some(false)) {
            let algorithm = hash.algorithm;
            console.damage(format_args!(
                "its {algorithm} is not the stored one, so this is not what was acquired"
            ));
        }
        if disk.containers().contains(&"ewf") && disk.stored_hashes().is_empty() {
            console.note("it stores no hash, so nothing was compared");
        }
        Verified { disk, hashes, losses }
    }

    /// An acquisition stores hashes of the whole disk only, so there is nothing to compare with.
    fn of_partition(disk: &'a Disk, number: u32, console: &Console) -> Result<Self> {
        let region = disk.partition(number)?;
        let range = super::raw::range_of(disk, &region, console);
        console.start_progress("hashing", range.end - range.start);
        let (computed, mut losses) =
            hash_all(&Window::new(disk.whole(), range.start, range.end - range.start), console);
        console.end_progress();
        let is_complete = losses.stopped_at.is_none();
        let hashes = computed.map(|(algorithm, computed)| Hash {
            algorithm,
            computed: Some(computed).filter(|_| is_complete),
            stored: Vec::new(),
        });
        losses
            .ranges
            .iter_mut()
            .for_each(|lost| *lost = lost.start + range.start..lost.end + range.start);
        losses.report(console);
        Ok(Self { disk, hashes, losses })
    }

    fn write_json(&self, out: &mut Json<crate::console::Stdout>) -> io::Result<()> {
        let Self { disk, hashes, losses } = self;
        for hash in hashes {
            let differing =
                hash.stored.iter().find(|&stored| Some(stored) != hash.computed.as_ref());
            let stored = differing.or(hash.stored.first());
            out.field(
                hash.algorithm,
                json!({"computed": hash.computed, "stored": stored, "matches": hash.matches()}),
            )?;
        }
        let unacquired: Vec<Range<u64>> = disk.unacquired().collect();
        let unreadable =
            Span::merged(losses.ranges.iter().chain(&unacquired).cloned().map(Span::from));
        out.ranges("unreadable", &unreadable.into_iter().map(Span::range).collect::<Vec<_>>())?;
        out.ranges("unacquired", &unacquired)
    }
}

fn print_text(member: Option<&str>, hashes: &[Hash]) -> io::Result<()> {
    let mut out = stdout();
    member.map_or(Ok(()), |member| writeln!(out, "{member}:"))?;
    for hash in hashes {
        write!(out, "{:6}  {}", hash.algorithm, hash.computed.as_deref().unwrap_or("-"))?;
        match hash.matches() {
            Some(true) => writeln!(out, "  matches the stored hash")?,
            Some(false) => writeln!(out, "  DIFFERS from the stored {}", hash.stored.join(", "))?,
            None => writeln!(out)?,
        }
    }
    out.flush()
}

fn hash_all(disk: &dyn Device, console: &Console) -> ([(&'static str, String); 3], Losses) {
    type Hasher = fn(Receiver<Piece>) -> String;
    let hashers: [(&str, Hasher); 3] =
        [("md5", hash::<md5::Md5>), ("sha1", hash::<sha1::Sha1>), ("sha256", hash::<sha2::Sha256>)];
    std::thread::scope(|scope| {
        let mut senders = Vec::new();
        let threads = hashers.map(|(algorithm, hasher)| {
            let (sender, pieces) = sync_channel(AHEAD);
            senders.push(sender);
            (algorithm, scope.spawn(move || hasher(pieces)))
        });
        let losses = read_all(disk, senders, console);
        let join = |thread: std::thread::ScopedJoinHandle<'_, String>| {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        (threads.map(|(algorithm, thread)| (algorithm, join(thread))), losses)
    })
}

fn hash<D: Digest>(pieces: Receiver<Piece>) -> String {
    let mut digest = D::new();
    pieces.iter().for_each(|piece| digest.update(&piece[..]));
    show::hex(&digest.finalize())
}

fn read_all(disk: &dyn Device, hashers: Vec<SyncSender<Piece>>, console: &Console) -> Losses {
    let mut losses = Losses::default();
    // By the time that a buffer comes round again, every hash has let go of it.
    let mut buffers = vec![Piece::default(); AHEAD + 2];
    for (turn, offset) in (0..buffers.len()).cycle().zip((0..disk.size()).step_by(PIECE)) {
        if losses.bytes >= MOST_LOST {
            losses.stopped_at = Some(offset);
            break;
        }
        let buf = Arc::make_mut(&mut buffers[turn]);
        buf.resize((disk.size() - offset).min(PIECE as u64) as usize, 0);
        read_around_errors(disk, buf, offset, &mut |start, len, cause| {
            let start = offset + start as u64;
            losses.add(start..start + len as u64, cause);
        });
        console.observe(&Notice::Progress(buf.len() as u64));
        // A hash that has gone has panicked, which joining its thread passes on.
        hashers.iter().for_each(|hasher| drop(hasher.send(Arc::clone(&buffers[turn]))));
    }
    losses
}

impl Losses {
    fn add(&mut self, lost: Range<u64>, cause: io::Error) {
        self.first_cause.get_or_insert(cause);
        self.bytes += lost.end - lost.start;
        append_range(&mut self.ranges, lost);
    }

    fn report(&self, console: &Console) {
        if let Some(cause) = &self.first_cause {
            let ranges = show::ranges(&self.ranges);
            console.damage(format_args!(
                "bytes {ranges} are unreadable, and hashed as zeros: {cause}"
            ));
        }
        if let Some(offset) = self.stopped_at {
            let lost = show::size(self.bytes);
            console.damage(format_args!(
                "it stopped at offset {offset} without a hash, after {lost} of unreadable bytes"
            ));
        }
    }
}
