//! Chooses the bytes to format. Nothing is destroyed before the options are known to be good.

use std::ops::Range;
use std::sync::Arc;

use qnx6_core::device::{Device, FileDevice, Window, WritableDevice};
use qnx6_core::disk::{self, Disk, DiskOptions};
use qnx6_core::write::FormatOptions;

use super::Args;
use crate::console::{Console, Failure, Result};
use crate::outfile::Unfinished;
use crate::select::Select;
use crate::undoable::Subject;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    NewFile,
    /// Its content goes, and it becomes a sparse file of the volume's size.
    OldFile,
    /// A partition, or a device: its size stays, and only the volume's own structures are written.
    Fixed,
}

pub struct Target {
    pub image: Arc<dyn WritableDevice>,
    pub unfinished: Unfinished,
    bytes: Range<u64>,
    kind: Kind,
}

impl Target {
    fn new(image: Arc<dyn WritableDevice>, bytes: Range<u64>, kind: Kind) -> Self {
        Self { image, unfinished: Unfinished::new(None), bytes, kind }
    }

    pub fn subject(&self) -> Subject {
        if self.kind == Kind::NewFile {
            Subject::NewFile
        } else {
            Subject::Range(self.bytes.clone())
        }
    }

    /// Makes the image ready, and returns the volume's part of it.
    pub fn clear(&self, image: Arc<dyn WritableDevice>) -> Result<Window<Arc<dyn WritableDevice>>> {
        let size = self.bytes.end - self.bytes.start;
        // The new size is tried first: if the host refuses it, the content is still there.
        for len in
            [size.max(image.size()), 0, size].into_iter().filter(|_| self.kind != Kind::Fixed)
        {
            image.set_size(len).map_err(|error| {
                Failure::Failed(format!("cannot make it {size} bytes long: {error}"))
            })?;
        }
        Ok(Window::new(image, self.bytes.start, size))
    }
}

impl Args {
    pub(super) fn target(&self, options: &FormatOptions, console: &Console) -> Result<Target> {
        let select = &self.writing.select;
        if select.partition.is_some() || select.offset.is_some() {
            self.part_of_disk(options, console)
        } else if self.image.exists() {
            self.whole_image(options, console)
        } else {
            self.new_file(options)
        }
    }

    fn has_stated_size(&self) -> bool {
        self.size.is_some() || self.blocks.or(self.count).is_some()
    }

    fn new_size(&self, options: &FormatOptions) -> Result<u64> {
        if !self.has_stated_size() && self.source.is_none() && self.like.is_none() {
            return Err(Failure::Usage(
                "a new image needs --size, or -d or --like to take its size from".into(),
            ));
        }
        Ok(options.image_size()?)
    }

    fn new_file(&self, options: &FormatOptions) -> Result<Target> {
        let size = self.new_size(options)?;
        options.plan(size)?;
        if self.image.starts_with("/dev") && !self.image.starts_with("/dev/shm") {
            return Err(Failure::Failed("there is no such device; `lsblk` lists them".into()));
        }
        let target =
            Target::new(Arc::new(FileDevice::create(&self.image)?), 0..size, Kind::NewFile);
        Ok(Target { unfinished: Unfinished::new(Some(&self.image)), ..target })
    }

    fn whole_image(&self, options: &FormatOptions, console: &Console) -> Result<Target> {
        let file = Arc::new(FileDevice::open_writable(&self.image)?);
        if disk::is_vmdk_descriptor(&file) {
            drop(file);
            let (extents, disk) = Select::default().writable_disk(&self.image)?;
            self.check_vacant(&disk, 0..disk.size(), console)?;
            options.plan(disk.size())?;
            return Ok(Target::new(extents, 0..disk.size(), Kind::Fixed));
        }
        disk::check_childless(&self.image)?;
        if !self.force {
            let raw = disk::check_raw(&self.image, &file);
            raw.map_err(|error| {
                Failure::Failed(format!("{error}; or use --force to overwrite it"))
            })?;
            let disk = DiskOptions::new().from_device(Arc::clone(&file));
            if disk.scheme().is_some() {
                return Err(Failure::Failed("it has a partition table; choose a partition with -P, or use --force to overwrite it".into()));
            }
            self.check_vacant(&disk, 0..disk.size(), console)?;
        }
        if self.size.is_none()
            && let Some(size) = disk::fixed_vhd_size(&file)
        {
            options.plan(size)?;
            return Ok(Target::new(file, 0..size, Kind::Fixed));
        }
        let kind = if file.is_block_device() { Kind::Fixed } else { Kind::OldFile };
        let keeps_size = kind == Kind::Fixed || (self.size.is_none() && file.size() > 0);
        let size = if keeps_size { file.size() } else { self.new_size(options)? };
        options.plan(size)?;
        Ok(Target::new(file, 0..size, kind))
    }

    fn part_of_disk(&self, options: &FormatOptions, console: &Console) -> Result<Target> {
        // `--mmi` says what to write here, not what to look for.
        let select = Select { mmi: false, ..self.writing.select.clone() };
        let (device, disk) = select.writable_disk(&self.image)?;
        let region = select.named(&disk)?.ok_or(Failure::Reported)?;
        if self.force && region.number().is_some() {
            // What the partition holds is given up, whether or not it can be read.
            disk.check_writable_despite(&region, region.offset()..region.offset() + region.size())?;
        } else {
            disk.check_writable(&region)?;
        }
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
        let bytes = region.offset()..region.offset() + size;
        self.check_vacant(&disk, bytes.clone(), console)?;
        options.plan(size)?;
        Ok(Target::new(device, bytes, Kind::Fixed))
    }

    fn check_vacant(&self, disk: &Disk, range: Range<u64>, console: &Console) -> Result {
        if !self.force {
            console.searching(range.end, |progress| disk.check_vacant(range, progress))?;
        }
        Ok(())
    }
}
