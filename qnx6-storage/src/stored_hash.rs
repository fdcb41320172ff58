//! The hashes that an acquisition stored with its image.

record! {
    /// A hash of the whole disk, as it was when it was acquired.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct StoredHash {
        /// `md5`, `sha1` or `sha256`.
        algorithm: &'static str,
        /// The hash, in lower-case hex.
        hex: String => as_str -> &str,
    }
}
