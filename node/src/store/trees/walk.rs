//! Answers questions about many files from the listings of their folders. No link is followed.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use wire::{FileInfo, FileKind, limits};

/// No path that can be opened is longer, and the next request must be able to name it.
const LONGEST_PATH: usize = 4096;

/// What an entry of a page takes beside its path, at most.
const ENTRY_BYTES: usize = 32;

/// A page from a slow place ends early, so that it is not late.
const PAGE_TIME: Duration = Duration::from_secs(5);

type List<'a> = dyn Fn(&Path) -> io::Result<Vec<FileInfo>> + Sync + 'a;
type Length<'a> = dyn Fn(&Path) -> io::Result<Option<u64>> + Sync + 'a;

struct Walk<'a> {
    lanes: usize,
    list: &'a List<'a>,
    after: &'a Path,
    began: Instant,
    page: Vec<FileInfo>,
    bytes: usize,
}

fn side_by_side<T: Send>(
    lanes: usize,
    paths: &[&Path],
    work: &(dyn Fn(&Path) -> io::Result<T> + Sync),
) -> io::Result<Vec<T>> {
    let in_turn = |share: &[&Path]| {
        share
            .iter()
            .map(|path| work(path))
            .collect::<io::Result<Vec<T>>>()
    };
    if lanes == 1 || paths.len() <= 1 {
        return in_turn(paths);
    }

    std::thread::scope(|scope| {
        let shares = paths.chunks(paths.len().div_ceil(lanes));
        let threads = Vec::from_iter(shares.map(|share| scope.spawn(|| in_turn(share))));

        let mut all = Vec::new();
        for thread in threads {
            all.extend(
                thread
                    .join()
                    .map_err(|_| io::Error::other("an internal error"))??,
            );
        }
        Ok(all)
    })
}

fn name_of(entry: &FileInfo) -> &OsStr {
    OsStr::from_bytes(&entry.path)
}

/// A listing takes about four exchanges, so few files in a folder are asked about one by one.
pub(super) fn lengths(
    lanes: usize,
    paths: &[PathBuf],
    list: &List,
    length: &Length,
) -> io::Result<Vec<Option<u64>>> {
    let folders = Vec::from_iter(BTreeSet::from_iter(
        paths.iter().filter_map(|path| path.parent()),
    ));
    if paths.len() < 4 * folders.len() {
        return side_by_side(
            lanes,
            &Vec::from_iter(paths.iter().map(PathBuf::as_path)),
            length,
        );
    }

    let mut found = HashMap::new();
    for (folder, entries) in folders.iter().zip(side_by_side(lanes, &folders, list)?) {
        let files = entries.iter().filter(|entry| entry.kind == FileKind::File);
        found.extend(files.map(|file| (folder.join(name_of(file)), file.length)));
    }
    Ok(paths.iter().map(|path| found.get(path).copied()).collect())
}

/// The first paths that come `after` one, name by name, and each folder before what it holds.
pub(super) fn page(lanes: usize, list: &List, after: &Path) -> io::Result<Vec<FileInfo>> {
    let mut walk = Walk {
        lanes,
        list,
        after,
        began: Instant::now(),
        page: Vec::new(),
        bytes: 0,
    };
    let top = Path::new("");
    walk.visit(top, list(top)?)?;
    Ok(walk.page)
}

impl Walk<'_> {
    fn is_full(&self) -> bool {
        self.bytes >= limits::FILE_PAGE || !self.page.is_empty() && self.began.elapsed() > PAGE_TIME
    }

    fn visit(&mut self, folder: &Path, mut entries: Vec<FileInfo>) -> io::Result<()> {
        entries.retain(|entry| wire::is_plain(&entry.path) && !entry.path.contains(&b'/'));
        entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        for entry in &mut entries {
            entry.path = folder.join(name_of(entry)).as_os_str().as_bytes().to_vec();
        }

        entries.retain(|entry| {
            let path = Path::new(name_of(entry));
            entry.path.len() <= LONGEST_PATH && (path > self.after || self.after.starts_with(path))
        });
        for batch in entries.chunks(self.lanes) {
            if self.is_full() {
                break;
            }
            self.take(batch)?;
        }
        Ok(())
    }

    /// The folders among them are listed at once.
    fn take(&mut self, batch: &[FileInfo]) -> io::Result<()> {
        let folders = batch.iter().filter(|entry| entry.kind == FileKind::Folder);
        let folders = Vec::from_iter(folders.map(|folder| Path::new(name_of(folder))));
        let mut listings = side_by_side(self.lanes, &folders, self.list)?.into_iter();

        for entry in batch {
            if self.is_full() {
                break;
            }

            let path = Path::new(name_of(entry));
            if path > self.after {
                self.bytes += entry.path.len() + ENTRY_BYTES;
                self.page.push(entry.clone());
            }
            if entry.kind == FileKind::Folder {
                self.visit(path, listings.next().unwrap_or_default())?;
            }
        }
        Ok(())
    }
}
