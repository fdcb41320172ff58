//! `qnx6 mkfs`.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::ValueEnum;
use qnx6_core::device::{Device, FileDevice, Window, WritableDevice};
use qnx6_core::disk::{self, Disk, DiskOptions};
use qnx6_core::host::{CopyOptions, Source};
use qnx6_core::write::{FormatOptions, Preset};
use qnx6_core::{BlockSize, ByteOrder, Escaped, Layout, Volume};

use crate::console::{Console, Failure, Result, stdout};
use crate::json::Json;
use crate::outfile::Unfinished;
use crate::select::Select;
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
    /// Fill it from a folder or a tar, plain or gzipped
    #[arg(short = 'd', value_name = "DIR_OR_TAR")]
    source: Option<PathBuf>,
    /// Overwrite a filesystem or a partition table
    #[arg(short = 'F', long)]
    force: bool,
    /// The block size, from 512 to 32K [default: 4096]
    #[arg(short, value_name = "BYTES", value_parser = block_size)]
    block_size: Option<BlockSize>,
    /// The byte order
    #[arg(short, default_value = "little")]
    endian: Endian,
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
    #[arg(short, value_name = "PERCENT", value_parser = |it: &str| numbers::parse::<u16>(it.trim_end_matches('%')))]
    reserve: Option<u16>,
    /// Take the block size, inodes, groups and reserve for a kind of use
    #[arg(short = 'T', value_name = "TYPE")]
    kind: Option<Kind>,
    /// The UUID [default: a random one]
    #[arg(short, conflicts_with = "label", value_parser = |it: &str| uuid::Uuid::parse_str(it))]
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
    select: Select,
}

fn block_size(text: &str) -> std::result::Result<BlockSize, String> {
    BlockSize::new(numbers::parse(text)?).map_err(|error| error.to_string())
}

fn block_count(text: &str) -> std::result::Result<u32, &'static str> {
    text.parse().map_err(|_| "after the image comes only a number of blocks; use --size or -d")
}

type Target = Window<Arc<dyn WritableDevice>>;

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let time = numbers::source_date()?;
        let copying = CopyOptions::new().reproducible(time.is_some()).exclude(&self.image);
        let source = self.source.as_ref().map(|path| Source::new(path, copying)).transpose()?;
        let demand = source.as_ref().map(Source::survey).transpose()?.unwrap_or_default();
        let bytes = demand.bytes();
        let options = time.into_iter().fold(self.options().demand(demand), FormatOptions::time);
        let (target, unfinished) = self.target(&options, console)?;
        if let Some(source) = source {
            console.start_progress("copying", bytes);
            let mut change = options.format_and_fill(target.clone())?;
            source.fill(&mut change, &|notice| console.observe(&notice))?;
            change.commit()?;
            console.end_progress();
        } else {
            options.format(target.clone())?;
        }
        unfinished.keep()?;
        self.summarise(&Volume::from_device(target)?, console)
    }

    fn options(&self) -> FormatOptions {
        let layout = match (self.select.mmi, self.no_boot_area) {
            (true, _) => Layout::Mmi,
            (_, true) => Layout::NoBootArea,
            _ => Layout::Standard,
        };
        let order =
            if matches!(self.endian, Endian::Big) { ByteOrder::Big } else { ByteOrder::Little };
        let preset = self.kind.map(|kind| match kind {
            Kind::Desktop => Preset::Desktop,
            Kind::Runtime => Preset::Runtime,
            Kind::Media => Preset::Media,
        });
        let mut options = FormatOptions::new().layout(layout).byte_order(order);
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
        set!(inodes(self.inodes), groups(self.groups), reserved_percent(self.reserve));
        set!(uuid(self.uuid.map(uuid::Uuid::into_bytes)), label(self.label.as_ref()));
        set!(name_checksums(self.option.as_ref().map(|option| option.starts_with('+'))));
        options
    }

    fn has_stated_size(&self) -> bool {
        self.size.is_some() || self.blocks.or(self.count).is_some()
    }

    /// The bytes to format. Nothing is destroyed before the options are known to be good.
    fn target(&self, options: &FormatOptions, console: &Console) -> Result<(Target, Unfinished)> {
        if self.select.partition.is_some() || self.select.offset.is_some() {
            return Ok((self.part_of_disk(options, console)?, Unfinished::new(None)));
        }
        let whole = |device: FileDevice| Window::new(Arc::new(device) as _, 0, u64::MAX);
        let new_size = || {
            if !self.has_stated_size() && self.source.is_none() {
                return Err(Failure::Usage(
                    "a new image needs --size, or -d to take its size from".into(),
                ));
            }
            Ok(options.image_size()?)
        };
        if !self.image.exists() {
            let size = new_size()?;
            options.plan(size)?;
            if self.image.starts_with("/dev") && !self.image.starts_with("/dev/shm") {
                return Err(Failure::Failed("there is no such device; `lsblk` lists them".into()));
            }
            let mut device = FileDevice::create(&self.image)?;
            let unfinished = Unfinished::new(Some(&self.image));
            device.reset(size)?;
            return Ok((whole(device), unfinished));
        }
        let device = Arc::new(FileDevice::open_writable(&self.image)?);
        if disk::is_vmdk_descriptor(&device) {
            drop(device);
            let (extents, disk) = Select::default().writable_disk(&self.image)?;
            self.check_vacant(&disk, 0..disk.size(), console)?;
            options.plan(disk.size())?;
            return Ok((Window::new(extents, 0, u64::MAX), Unfinished::new(None)));
        }
        if !self.force {
            disk::check_raw(&self.image, &device)
                .map_err(|it| Failure::Failed(format!("{it}; or use --force to overwrite it")))?;
            let disk = DiskOptions::new().from_device(Arc::clone(&device));
            if disk.scheme().is_some() {
                return Err(Failure::Failed("it has a partition table; choose a partition with -P, or use --force to overwrite it".into()));
            }
            self.check_vacant(&disk, 0..disk.size(), console)?;
        }
        let mut device =
            Arc::into_inner(device).ok_or(Failure::Failed("it is still in use".into()))?;
        let keeps_size = device.is_block_device() || (self.size.is_none() && device.size() > 0);
        let size = if keeps_size { device.size() } else { new_size()? };
        options.plan(size)?;
        if !device.is_block_device() {
            device.reset(size)?;
        }
        Ok((whole(device), Unfinished::new(None)))
    }

    fn part_of_disk(&self, options: &FormatOptions, console: &Console) -> Result<Target> {
        // `--mmi` says what to write here, not what to look for.
        let (device, disk) =
            Select { mmi: false, ..self.select.clone() }.writable_disk(&self.image)?;
        let region = self.select.named(&disk)?.ok_or(Failure::Reported)?;
        disk.check_writable(&region)?;
        let mut size = region.size();
        if region.number().is_none() {
            // No table says where this ends, so nothing after the volume may be touched.
            let wanted = if self.has_stated_size() { options.image_size()? } else { size };
            if wanted > size && region.offset() + size < disk.size() {
                return Err(Failure::Failed(format!(
                    "only {size} bytes are free there, before a partition or the partition table"
                )));
            }
            size = wanted.min(size);
        }
        self.check_vacant(&disk, region.offset()..region.offset() + size, console)?;
        options.plan(size)?;
        Ok(Window::new(device, region.offset(), size))
    }

    fn check_vacant(&self, disk: &Disk, range: std::ops::Range<u64>, console: &Console) -> Result {
        if !self.force {
            console.searching(range.end, |progress| disk.check_vacant(range, progress))?;
        }
        Ok(())
    }

    fn summarise(&self, volume: &Volume, console: &Console) -> Result {
        let it = volume.superblock();
        if self.json {
            let mut out = Json::new(stdout())?;
            out.volume(volume)?;
            out.finish(console)?;
        } else if !self.quiet {
            let blocks = format!(
                "{} blocks of {} bytes ({} free)",
                it.blocks(),
                it.block_size(),
                it.free_blocks()
            );
            let shape = format!(
                "{}, {}-endian, {blocks}, {} inodes",
                it.layout(),
                it.byte_order(),
                it.inodes()
            );
            writeln!(
                std::io::stdout(),
                "{}: {shape}, {}",
                Escaped::path(&self.image),
                show::identity(it)
            )?;
        }
        Ok(())
    }
}
