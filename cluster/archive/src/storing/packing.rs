//! How the bytes of a version are divided into volumes.

/// How large volumes may be.
#[derive(Clone, Copy)]
pub struct Packing {
    /// The most bytes in a volume that several files share.
    pub pack_size: u64,
    /// The most bytes of one volume that go through the spool.
    pub spool_size: u64,
    /// The most bytes in a volume of one large file.
    pub volume_size: u64,
    /// If each volume's files are to be listed: how long that list may get.
    pub members: Option<MemberLimits>,
}

#[derive(Clone, Copy)]
pub struct MemberLimits {
    pub files: usize,
    pub name_bytes: usize,
}

impl Packing {
    /// Whether a volume must be its files' bytes just as they lie, since others hold those files too.
    /// Then no hole is left out, each hard link has bytes of its own, and no file may grow.
    pub fn is_verbatim(&self) -> bool {
        self.members.is_some()
    }
}
