//! The plan that a destination is given, with room for what became of each entry.

use std::sync::{Arc, Mutex};

use super::allowance::Allowances;
use super::dirs::{DirId, Dirs};
use super::held::Held;
use crate::bytes::lock;
use crate::host::Notice;
use crate::platform::Scratch;
use crate::{Error, File, Losses, Metadata, Property, Remedy, Result};

/// Each batch may cross the whole image, so it is as large as memory allows.
pub(super) const MOST_STEPS: usize = 64 << 10;
const FEW_STEPS: usize = 1 << 10;
/// For the names, targets and messages of one batch.
const MOST_TEXT_BYTES: usize = 4 << 20;

/// Even an empty copy takes about so much.
const LEAST_COPY: u64 = 4096;

pub(super) trait Destination {
    /// Whether holes take time and room there.
    fn spells_out_holes(&self) -> bool {
        false
    }

    /// A file without a name, if there is a place for one that the user chose.
    fn scratch(&self) -> Option<Scratch> {
        None
    }

    /// Writes each directory and leaf, and fills in what became of it.
    fn write(&mut self, dirs: &mut Dirs, steps: &mut [Step], context: Context<'_>) -> Result<()>;

    /// `lacking` is told what was not kept of a directory.
    fn finish(&mut self, dirs: &Dirs, lacking: &mut dyn FnMut(DirId, Lacks)) -> Result<()>;
}

#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    /// For progress only. All else is reported later, in order.
    pub observer: &'a (dyn Fn(Notice<'_>) + Send + Sync),
    pub allowances: &'a Allowances,
    pub stop: &'a std::sync::atomic::AtomicBool,
    /// What was read ahead.
    pub held: Option<&'a Held>,
}

pub(super) struct Batch {
    steps: Vec<Step>,
    text_bytes: usize,
}

impl Batch {
    pub fn new() -> Self {
        Self { steps: Vec::with_capacity(FEW_STEPS), text_bytes: 0 }
    }

    pub fn push(&mut self, step: Step) {
        let text_len = match &step {
            Step::Dir(_) => 0,
            Step::Damage(error) => error.to_string().len(),
            Step::Leaf(leaf) => {
                leaf.name.len().saturating_add(leaf.target().map_or(0, <[u8]>::len))
            }
        };
        self.text_bytes = self.text_bytes.saturating_add(text_len);
        if self.steps.len() == FEW_STEPS {
            // Growing by doubling would hold the old allocation and the new one at once.
            self.steps.reserve_exact(MOST_STEPS - FEW_STEPS);
        }
        self.steps.push(step);
    }

    /// It leaves room for the few steps that one entry can make.
    pub fn is_full(&self) -> bool {
        self.steps.len() >= MOST_STEPS - 8 || self.text_bytes >= MOST_TEXT_BYTES
    }

    pub fn steps(&mut self) -> &mut [Step] {
        &mut self.steps
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Step> {
        self.text_bytes = 0;
        self.steps.drain(..)
    }
}

#[expect(clippy::large_enum_variant, reason = "nearly every step is a leaf")]
pub(super) enum Step {
    Dir(DirId),
    Leaf(Leaf),
    /// What the walk met at this point.
    Damage(Error),
}

/// An entry that is not a directory.
pub(super) struct Leaf {
    pub dir: DirId,
    pub name: Box<[u8]>,
    pub body: Body,
    pub wants_hash: bool,
    /// Shared by all the names of a file that has several.
    pub links: Option<Arc<Links>>,
    /// Whether the plan has an earlier name of the same file.
    pub is_further_name: bool,
    pub outcome: Outcome,
}

pub(super) enum Body {
    File(File),
    Symlink {
        metadata: Metadata,
        target: Box<[u8]>,
    },
    /// A FIFO or a socket.
    Special(Metadata),
}

/// Where a file with several names was written, once it was. A copy takes the place of a file that
/// can have no more links.
pub(super) type Links = Mutex<Option<Arc<FirstName>>>;

pub(super) struct FirstName {
    pub dir: DirId,
    pub output_name: Box<[u8]>,
    pub sha256: Option<[u8; 32]>,
    pub losses: Option<Losses>,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub is_written: bool,
    /// Whether it is only a further name for what was written before.
    pub is_link: bool,
    pub lacks: Lacks,
    pub sha256: Option<[u8; 32]>,
    pub rare: Option<Box<Rare>>,
}

/// The parts of an outcome that most entries do not have.
#[derive(Default)]
pub(super) struct Rare {
    pub substitute: Option<Box<[u8]>>,
    pub losses: Option<Losses>,
    /// Why a file was left out: either damage, or a lack of room.
    pub refusal: Option<Error>,
}

impl Outcome {
    pub fn rare(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    pub fn losses(&self) -> Option<&Losses> {
        self.rare.as_ref()?.losses.as_ref()
    }
}

impl Leaf {
    pub fn new(dir: DirId, name: &[u8], body: Body) -> Self {
        Self {
            dir,
            name: name.into(),
            body,
            wants_hash: false,
            links: None,
            is_further_name: false,
            outcome: Outcome::default(),
        }
    }

    pub fn metadata(&self) -> &Metadata {
        match &self.body {
            Body::File(file) => file.metadata(),
            Body::Symlink { metadata, .. } | Body::Special(metadata) => metadata,
        }
    }

    pub fn file(&self) -> Option<&File> {
        if let Body::File(file) = &self.body { Some(file) } else { None }
    }

    pub fn target(&self) -> Option<&[u8]> {
        if let Body::Symlink { target, .. } = &self.body { Some(target) } else { None }
    }

    pub fn substitute(&self) -> Option<&[u8]> {
        self.outcome.rare.as_ref()?.substitute.as_deref()
    }

    pub fn output_name(&self) -> &[u8] {
        self.substitute().unwrap_or(&self.name)
    }

    pub fn set_substitute(&mut self, substitute: Option<Box<[u8]>>) {
        if substitute.is_some() {
            self.outcome.rare().substitute = substitute;
        }
    }

    /// Where the same file is in the output already.
    pub fn first_name(&self) -> Option<Arc<FirstName>> {
        lock(self.links.as_ref()?).clone()
    }

    /// Notes that it is in the output by itself, where its further names can find it.
    pub fn set_written(&mut self) {
        self.outcome.is_written = true;
        if let Some(links) = &self.links {
            *lock(links) = Some(Arc::new(FirstName {
                dir: self.dir,
                output_name: self.output_name().into(),
                sha256: self.outcome.sha256,
                losses: self.outcome.losses().cloned(),
            }));
        }
    }

    /// Notes that it is in the output as a link to [`Self::first_name`].
    pub fn set_linked(&mut self) {
        self.outcome.sha256 = self.first_name().and_then(|first| first.sha256);
        self.outcome.is_written = true;
        self.outcome.is_link = true;
    }

    /// Whether its content may be written. Doing so once more, for a further name, is limited.
    pub fn may_copy(&mut self, context: Context<'_>) -> bool {
        let len = self
            .file()
            .filter(|_| self.is_further_name)
            .map_or(0, |file| file.len().max(LEAST_COPY));
        let is_allowed = context.allowances.copies.spend(len);
        if !is_allowed {
            let cause = "it is left out: the copies that stand for hard links pass the limit";
            let refusal = error!(LimitExceeded, "{cause}").with_remedy(Remedy::RaiseZeroLimit);
            self.outcome.rare().refusal = Some(refusal);
        }
        is_allowed
    }
}

/// The properties of a file that a destination could not hold.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Lacks(u16);

impl Lacks {
    pub fn add(&mut self, property: Property) {
        self.0 |= 1 << property as u8;
    }

    pub fn iter(self) -> impl Iterator<Item = Property> {
        use Property::{DistinctName, HardLink, Mode, Owner, Special, Symlink, Time};
        let all = [Symlink, Special, HardLink, Owner, Mode, Time, DistinctName];
        all.into_iter().filter(move |&property| self.0 & 1 << property as u8 != 0)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_full_batch_takes_at_most_17_mib() {
        let step = size_of::<super::Step>();
        assert!(step * super::MOST_STEPS <= 17 << 20, "a step has {step} bytes");
    }
}
