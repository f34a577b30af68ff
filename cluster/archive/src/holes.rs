//! Finds the parts of a file that are not holes.

use std::fs::File;
use std::ops::Range;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

/// The runs of data in the first `length` bytes, with holes of less than `shortest` counted as data.
/// Where the file system cannot tell, all is data.
pub(crate) fn data_runs(file: &File, length: u64, shortest: u64) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    let mut position = 0;

    while position < length {
        let Some(run) = next_run(file, position, length) else {
            break;
        };
        position = run.end;

        match runs.last_mut() {
            Some(last) if run.start - last.end < shortest => last.end = run.end,
            _ => runs.push(run),
        }
    }
    runs
}

fn next_run(file: &File, from: u64, length: u64) -> Option<Range<u64>> {
    let start = match seek(file, SeekFrom::Data(from)) {
        Ok(start) if start >= length => return None,
        Ok(start) => start.max(from),
        Err(Errno::NXIO) => return None,
        Err(_) => return Some(from..length),
    };

    let end = seek(file, SeekFrom::Hole(start))
        .ok()
        .filter(|&end| end > start);
    Some(start..end.unwrap_or(length).min(length))
}

pub(crate) fn has_holes(file: &File, length: u64) -> bool {
    seek(file, SeekFrom::Hole(0)).is_ok_and(|first| first < length)
}
