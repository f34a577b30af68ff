//! Every bound of the protocol, with its reason. docs/format.md lists them for operators.

use std::time::Duration;

/// A request's head. The largest real one lists 1,024 blocks.
pub const REQUEST_HEAD: usize = 8 << 10;
/// A reply's head. The largest real one is a page of replica ids.
pub const REPLY_HEAD: usize = 32 << 10;
/// A body: one parcel with room for the largest tags, or one manifest.
pub const BODY: usize = 1200 << 10;
/// Blocks in a parcel or a patch: 1 MiB.
pub const PARCEL_BLOCKS: u32 = 256;
/// Parcels of an unfinished upload that one reply proves. The node holds them in memory meanwhile.
pub const PROVEN_PARCELS: usize = 8;
/// Parcels that one read may ask for.
pub const READ_RANGES: usize = 1024;
/// Replica ids in one page of a listing.
pub const PAGE: usize = 1000;
/// Bytes of paths in one page of a mirror's files.
pub const FILE_PAGE: usize = 1 << 20;
/// The files of one adopted volume, and the bytes of their names. One request lists them all.
pub const MIRROR_FILES: usize = 4000;
pub const MIRROR_NAME_BYTES: usize = 800_000;

/// Bytes of a file in one reply.
pub const FILE_CHUNK: usize = 1 << 20;

/// Bytes that are set aside by one request, which the node holds in memory.
pub const ASIDE: u32 = 8 << 20;

/// Parts with such bytes in one replica: a quarter of the largest volume, in files of 1 MiB.
pub const ASIDE_PARTS: u32 = 16_384;

/// Bytes of records that an owner may have even past the quota, so that `rm` works on a full node.
pub const FREE_RECORDS: u64 = 1 << 20;
/// Blocks in a replica. A 64 GiB volume has 19.2 million.
pub const REPLICA_BLOCKS: u64 = 20_000_000;
/// Copies of its manifest that a replica may gather, so that appending cannot fill a node.
pub const MANIFEST_COPIES: u8 = 16;
/// Patches that a replica may gather. Past this it is cheaper to place a new one.
pub const PATCHES: u32 = 1024;

/// Requests in flight on a connection. An extraction needs this many to fill a long link.
pub const STREAMS: u32 = 4096;
/// Bytes in flight on a connection that moves data: 320 MB/s at a round trip of 100 ms.
pub const WIDE_WINDOW: u32 = 32 << 20;
/// Bytes in flight on a node's other connections.
pub const NARROW_WINDOW: u32 = 2 << 20;
/// A deadline is for this much of a body, so a slow link is late only if it hardly moves.
pub const PROGRESS: usize = 64 << 10;
/// The largest packet. Ten go out in one call, which takes 64 KiB.
pub const JUMBO: u16 = 6400;
/// The system's default of 208 KiB drops packets at speed.
pub const SOCKET_BUFFER: usize = 4 << 20;

/// For a name to resolve, and again for a handshake.
pub const CONNECT: Duration = Duration::from_secs(5);
/// Silence after which a peer is taken to be gone.
pub const IDLE: Duration = Duration::from_secs(12);
pub const KEEP_ALIVE: Duration = Duration::from_secs(3);
/// For a node to make a whole upload durable.
pub const COMMIT: Duration = Duration::from_secs(600);
/// The owner waits as long for that as for this many parcels.
pub const COMMIT_DEADLINES: u32 = 5;
/// How long a node keeps an unfinished upload that nobody resumes or discards.
pub const UNFINISHED: Duration = Duration::from_secs(30 * 24 * 3600);
