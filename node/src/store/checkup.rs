//! Tries each right that the store and its exports should give, with a few bytes that no owner sees.

use std::io;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use wire::{Checkup, Denial, ExportCheckup, FileKind, Id, PeerId, Reason, Right, WithheldRight};

use super::Store;
use super::backend::forbidden;
use super::exports::Exported;
use super::trees::{as_path, write_whole};

/// No key has this id.
const NOBODY: PeerId = PeerId([0; 32]);

const PROBE: &[u8] = b"holdfast doctor\n";

/// Files of an export that are opened.
const SAMPLE: usize = 8;

type Tried<T> = Result<T, WithheldRight>;

fn exercise<T>(right: Right, outcome: io::Result<T>) -> Tried<T> {
    outcome.map_err(|error| {
        let denial = match error.kind() {
            io::ErrorKind::PermissionDenied => forbidden("a file or folder"),
            _ => Denial::new(Reason::Unavailable, error),
        };
        WithheldRight { right, denial }
    })
}

fn expect(is_so: bool, otherwise: &str) -> io::Result<()> {
    if is_so {
        Ok(())
    } else {
        Err(io::Error::other(otherwise.to_owned()))
    }
}

fn try_export(export: &Exported) -> Tried<()> {
    let listing = |denial| WithheldRight {
        right: Right::List,
        denial,
    };
    let mut files = export
        .page("", b"", |entry| entry.kind == FileKind::File)
        .map_err(listing)?;
    files.retain(|file| !wire::is_partial(&file.path));
    for file in files.iter().step_by(files.len().div_ceil(SAMPLE).max(1)) {
        let read = export
            .tree
            .open(as_path(&file.path))
            .and_then(|file| file.read_at(0, &mut [0]));
        match read {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            read => drop(exercise(Right::Read, read)?),
        }
    }

    // An empty one may be the mount point of a disk that is away.
    if export.writable && !files.is_empty() {
        let name = wire::partial_name();
        exercise(
            Right::Write,
            write_whole(&*export.tree, Path::new(&name), PROBE),
        )?;
        exercise(Right::Delete, export.tree.remove(Path::new(&name)))?;
    }
    Ok(())
}

impl Store {
    pub(crate) fn checkup(&self) -> Checkup {
        let withheld = self.try_rights().err();
        let bucket = self.backend.bucket_settings();
        let exports = self
            .exports
            .names()
            .map(|name| self.check_up_export(name))
            .collect();

        let since_1970 = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        Checkup {
            version: env!("CARGO_PKG_VERSION").into(),
            clock: since_1970.as_millis() as i64,
            udp_buffer: wire::udp_buffer().filter(|_| self.is_alone()),
            withheld,
            bucket,
            exports,
        }
    }

    fn try_rights(&self) -> Tried<()> {
        let id = Id::random();
        exercise(Right::Write, self.backend.add_record(NOBODY, id, PROBE))?;

        let read = exercise(Right::Read, self.read_probe(id));
        let listed = self.backend.records(NOBODY).and_then(|records| {
            expect(
                records.iter().any(|record| record.id == id),
                "what was just written is not listed",
            )
        });
        let removed = exercise(Right::Delete, self.backend.remove_record(NOBODY, id));

        read?;
        exercise(Right::List, listed)?;
        removed
    }

    /// From its middle, as a challenge would.
    fn read_probe(&self, id: Id) -> io::Result<()> {
        let mut middle = [0; 4];
        self.backend
            .open_record(NOBODY, id)?
            .read_at(2, &mut middle)?;
        expect(
            middle == PROBE[2..6],
            "it gives other bytes than were asked for",
        )
    }

    fn check_up_export(&self, name: &str) -> ExportCheckup {
        let opened = self.exports.open(name);
        let writable = opened.as_ref().is_ok_and(|export| export.writable);
        let withheld = match opened {
            Ok(export) => try_export(&export).err(),
            Err(denial) => Some(WithheldRight {
                right: Right::List,
                denial,
            }),
        };
        ExportCheckup {
            name: name.into(),
            writable,
            withheld,
        }
    }
}
