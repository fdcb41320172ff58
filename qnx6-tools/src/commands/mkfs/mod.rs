//! `qnx6 mkfs`.

mod target;

use std::io::Write;
use std::path::PathBuf;

use clap::ValueEnum;

use qnx6_core::host::{CopyOptions, Source};
use qnx6_core::write::{FormatOptions, Preset};
use qnx6_core::{BlockSize, ByteOrder, Escaped, Layout, Volume};

use crate::console::{Console, Failure, Result, stdout};
use crate::edit::chown::{self, Owner};
use crate::json::Json;
use crate::select::{Reading, Select};
use crate::writing::Writing;
use crate::{numbers, show};

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Endian {
    Little,
    Big,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Kind {
    Desktop,
    Runtime,
    Media,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file or block device; a file is created if it is missing
    pub image: PathBuf,
    /// The same as -n, as mkfs(8) passes it
    #[arg(value_name = "BLOCKS", conflicts_with = "blocks", value_parser = block_count)]
    count: Option<u32>,
    /// The volume's size [default: all there is, or for a new image what -d needs]
    #[arg(long, value_parser = numbers::parse::<u64>)]
    size: Option<u64>,
    /// Fill it from a folder or a tar, plain or gzipped; - is a tar on standard input
    #[arg(short = 'd', value_name = "DIR_OR_TAR")]
    source: Option<PathBuf>,
    /// Give all that -d brings this owner and group
    #[arg(long, value_name = "UID:GID", requires = "source", value_parser = whole_owner)]
    owner: Option<(u32, u32)>,
    /// Set modification times that are later than SOURCE_DATE_EPOCH to that time
    #[arg(long, requires = "source")]
    clamp_mtime: bool,
    /// Take the geometry, identity and boot area of this volume, and its size for a new file
    #[arg(long, value_name = "IMAGE")]
    like: Option<PathBuf>,
    /// The partition of the --like image
    #[arg(long, value_name = "N", requires = "like", value_parser = crate::select::partition)]
    like_partition: Option<u32>,
    /// Overwrite a filesystem or a partition table
    #[arg(short = 'F', long)]
    force: bool,
    /// The block size, from 512 to 32K [default: 4096]
    #[arg(short, value_name = "BYTES", value_parser = block_size)]
    block_size: Option<BlockSize>,
    /// The byte order [default: little]
    #[arg(short)]
    endian: Option<Endian>,
    /// The number of allocation groups
    #[arg(short, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=64))]
    groups: Option<u32>,
    /// The number of inodes
    #[arg(short, value_name = "N", value_parser = numbers::parse::<u32>)]
    inodes: Option<u32>,
    /// The number of blocks
    #[arg(short = 'n', value_name = "N", value_parser = numbers::parse::<u32>)]
    blocks: Option<u32>,
    /// The share of the blocks to hold back [default: 3]
    #[arg(short, value_name = "PERCENT", value_parser = |text: &str| numbers::parse::<u16>(text.trim_end_matches('%')))]
    reserve: Option<u16>,
    /// Take the block size, inodes, groups and reserve for a kind of use
    #[arg(short = 'T', value_name = "TYPE")]
    kind: Option<Kind>,
    /// The UUID [default: a random one]
    #[arg(short, conflicts_with = "label", value_parser = uuid::Uuid::parse_str)]
    uuid: Option<uuid::Uuid>,
    /// A label in place of the UUID: up to 16 bytes, or 12 with --mmi
    #[arg(short = 'v', visible_short_alias = 'L')]
    label: Option<String>,
    /// Whether long names carry checksums
    #[arg(short, value_name = "OPTION", allow_hyphen_values = true, value_parser = ["+lfncksum", "-lfncksum"])]
    option: Option<String>,
    /// Put the first superblock at offset 0
    #[arg(long, conflicts_with = "mmi")]
    no_boot_area: bool,
    /// Print no summary
    #[arg(short)]
    quiet: bool,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    writing: Writing,
}

fn block_size(text: &str) -> std::result::Result<BlockSize, String> {
    BlockSize::new(numbers::parse(text)?).map_err(|error| error.to_string())
}

fn whole_owner(text: &str) -> std::result::Result<(u32, u32), &'static str> {
    let Owner { uid, gid } = chown::owner(text)?;
    uid.zip(gid).ok_or("give both numbers, as in 0:0")
}

fn block_count(text: &str) -> std::result::Result<u32, &'static str> {
    text.parse().map_err(|_| "after the image comes only a number of blocks; use --size or -d")
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let time = numbers::source_date()?;
        let copying = CopyOptions::new().reproducible(time.is_some()).exclude(&self.image);
        let copying =
            self.owner.into_iter().fold(copying, |copying, (uid, gid)| copying.owner(uid, gid));
        let copying = match time {
            _ if !self.clamp_mtime => copying,
            Some(time) => copying.latest_time(time),
            None => return Err(Failure::Usage("--clamp-mtime needs SOURCE_DATE_EPOCH".into())),
        };
        let open = |path: &PathBuf| -> Result<Source> {
            Ok(match crate::opening::standard_input(path)? {
                Some(stdin) => Source::from_stream(stdin, copying)?,
                None => Source::new(path, copying)?,
            })
        };
        let source = self.source.as_ref().map(open).transpose()?;
        let demand = source.as_ref().map(Source::survey).transpose()?.unwrap_or_default();
        let bytes = demand.bytes();
        let options = time.into_iter().fold(self.options()?.demand(demand), FormatOptions::time);
        let target = self.target(&options, console)?;
        let volume = self.writing.undoable.record(
            target.image.clone(),
            target.subject(),
            console,
            |image| {
                let window = target.clear(image)?;
                if let Some(source) = source {
                    console.start_progress("copying", bytes);
                    let mut change = options.format_and_fill(window.clone())?;
                    source.fill(&mut change, &|notice| console.observe(&notice))?;
                    change.commit()?;
                    console.end_progress();
                } else {
                    options.format(window.clone())?;
                }
                // The volume is complete, so a passing fault must not spoil its summary.
                let open = || Volume::from_device(window.clone());
                Ok(match open() {
                    Ok(volume) if volume.warnings().is_empty() => volume,
                    _ => open()?,
                })
            },
        )?;
        target.unfinished.keep()?;
        if self.no_boot_area {
            console
                .note("no QNX driver is known to accept a volume without a boot area; Linux does");
        }
        self.summarise(&volume, console)
    }

    /// The choices that `--like` gives. Its image is closed again, since it may be the target.
    fn model(&self) -> Result<FormatOptions> {
        let Some(path) = &self.like else { return Ok(FormatOptions::new()) };
        let reading = Reading {
            select: Select { partition: self.like_partition, ..Select::default() },
            ..Reading::default()
        };
        let options = reading.disk(path).and_then(|disk| {
            let region = reading.region(&disk, &Console::new(path))?;
            let options = FormatOptions::new().like(&Volume::from_device(disk.device(&region))?);
            Ok(disk.check_reads().and(options)?)
        });
        options.map_err(|failure| match failure {
            Failure::Usage(choices) => Failure::Usage(format!(
                "{}: {}",
                Escaped::path(path),
                choices.replace("  -P ", "  --like-partition ")
            )),
            failure => failure.within(Escaped::path(path)),
        })
    }

    fn options(&self) -> Result<FormatOptions> {
        let layout = match (self.writing.select.mmi, self.no_boot_area) {
            (true, _) => Some(Layout::Mmi),
            (_, true) => Some(Layout::NoBootArea),
            _ => None,
        };
        let order = self.endian.map(|endian| match endian {
            Endian::Big => ByteOrder::Big,
            Endian::Little => ByteOrder::Little,
        });
        let preset = self.kind.map(|kind| match kind {
            Kind::Desktop => Preset::Desktop,
            Kind::Runtime => Preset::Runtime,
            Kind::Media => Preset::Media,
        });
        let mut options = self.model()?;
        macro_rules! set {
            ($( $setter:ident($value:expr) ),*) => {
                $( options = $value.into_iter().fold(options, FormatOptions::$setter); )*
            };
        }
        set!(
            size(self.size),
            blocks(self.blocks.or(self.count)),
            block_size(self.block_size),
            preset(preset)
        );
        set!(layout(layout), byte_order(order));
        set!(inodes(self.inodes), groups(self.groups), reserved_percent(self.reserve));
        set!(uuid(self.uuid.map(uuid::Uuid::into_bytes)), label(self.label.as_ref()));
        set!(name_checksums(self.option.as_ref().map(|option| option.starts_with('+'))));
        Ok(options)
    }

    fn summarise(&self, volume: &Volume, console: &Console) -> Result {
        let superblock = volume.superblock();
        if self.json {
            let mut out = Json::new(stdout())?;
            out.volume(volume)?;
            out.finish(console)?;
        } else if !self.quiet {
            let blocks = format!(
                "{} blocks of {} bytes ({} free)",
                superblock.blocks(),
                superblock.block_size(),
                superblock.free_blocks()
            );
            let shape = format!(
                "{}, {}-endian, {blocks}, {} inodes",
                superblock.layout(),
                superblock.byte_order(),
                superblock.inodes()
            );
            writeln!(
                std::io::stdout(),
                "{}: {shape}, {}",
                Escaped::path(&self.image),
                show::identity(superblock)
            )?;
        }
        Ok(())
    }
}
