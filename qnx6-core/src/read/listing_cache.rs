//! Keeps parsed directories, so that looking up every name in one is not quadratic.

use std::collections::HashMap;
use std::sync::Arc;

use super::View;
use super::listing::Listing;
use crate::Result;
use crate::bytes::lock;
use crate::format::InodeNumber;

/// The bound, not counting the largest listing and the newest.
const BYTES: u64 = 8 << 20;

#[derive(Debug, Default)]
pub(crate) struct ListingCache {
    listings: HashMap<InodeNumber, Arc<Listing>>,
    /// What the listings hold together.
    bytes: u64,
    /// It is never dropped for the sake of smaller ones, because it costs the most to load.
    largest: SizedListing,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct SizedListing {
    bytes: u64,
    number: InodeNumber,
}

#[expect(clippy::arithmetic_side_effects, reason = "`bytes` is the sum of what is in memory")]
impl ListingCache {
    pub fn take(&mut self, number: InodeNumber) -> Option<Arc<Listing>> {
        let listing = self.listings.remove(&number)?;
        self.bytes -= listing.bytes();
        Some(listing)
    }

    pub fn keep(&mut self, number: InodeNumber, listing: Arc<Listing>) {
        self.take(number);
        let bytes = listing.bytes();
        self.largest = self.largest.max(SizedListing { bytes, number });
        if self.bytes > BYTES + self.largest.bytes {
            self.listings.retain(|held, _| *held == self.largest.number);
            self.bytes = self.listings.values().map(|kept| kept.bytes()).sum();
        }
        self.bytes += bytes;
        self.listings.insert(number, listing);
    }
}

impl View {
    pub fn listing(&self, number: InodeNumber) -> Result<Arc<Listing>> {
        if let Some(listing) = self.kept_listing(number) {
            return Ok(listing);
        }
        let listing = self.load_listing(number)?;
        lock(&self.listings).keep(number, Arc::clone(&listing));
        Ok(listing)
    }

    /// As [`Self::listing`], for a caller that will not ask again, so that it need not be cached.
    pub fn listing_once(&self, number: InodeNumber) -> Result<Arc<Listing>> {
        self.kept_listing(number).map_or_else(|| self.load_listing(number), Ok)
    }

    fn kept_listing(&self, number: InodeNumber) -> Option<Arc<Listing>> {
        lock(&self.listings).listings.get(&number).cloned()
    }

    fn load_listing(&self, number: InodeNumber) -> Result<Arc<Listing>> {
        Listing::load(self, number, &self.live_inode(number)?).map(Arc::new)
    }
}
