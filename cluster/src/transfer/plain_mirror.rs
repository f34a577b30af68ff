//! One mirror as a folder of plain files, with the waiting that its node may need.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use archive::spool::Spool;
use common::{Awaited, Error, Fault, FleetFault, Job, Result, Stake};
use decide::Node;
use decide::holdings::{ReplicaEntry, VolumeEntry};
use decide::keeping::Site;
use decide::pruning::FilePermit;
use por::Medium;
use wire::{FileInfo, FolderPage, Id, IfPresent, MirrorFolder, Reason, limits};

use super::parts::Transfers;
use crate::fleet::{NodeResult, Remote};

/// A node that lists more paths than this is not believed.
const MOST_PATHS: usize = 20_000_000;

#[derive(Clone)]
pub(crate) struct PlainMirror<'a> {
    transfers: &'a Transfers,
    job: Job<'a>,
    pub(crate) node: Node,
    pub(crate) folder: MirrorFolder,
    remote: Arc<Remote>,
    pub(crate) stake: Stake,
}

/// A file that is to be written.
#[derive(Clone, Copy)]
pub(crate) struct NewFile<'a> {
    pub(crate) path: &'a [u8],
    pub(crate) length: u64,
    pub(crate) mode: u32,
    pub(crate) if_present: IfPresent,
}

/// Takes the next bytes of a file.
pub(crate) type Take<'a> = dyn FnMut(&[u8]) -> Result<()> + 'a;

/// What the node said, if that is why something failed.
pub(crate) fn reason_of(error: &Error) -> Option<Reason> {
    match &error.fault {
        Fault::Fleet(FleetFault::Node(error)) => error.reason(),
        _ => None,
    }
}

/// Cuts bytes of a volume into what one request can set aside.
fn runs(bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = bytes.clone().step_by(limits::ASIDE as usize);
    starts.map(move |start| start..bytes.end.min(start + u64::from(limits::ASIDE)))
}

impl<'a> PlainMirror<'a> {
    pub(crate) fn new(
        transfers: &'a Transfers,
        job: Job<'a>,
        node: &Node,
        site: &Site,
    ) -> PlainMirror<'a> {
        PlainMirror {
            transfers,
            job,
            node: node.clone(),
            folder: MirrorFolder {
                export: site.export.clone(),
                folder: site.folder.clone(),
                may_be_new: false,
            },
            remote: transfers.fleet.remote(node),
            stake: Stake::ACopy,
        }
    }

    /// Those of a volume's replicas whose data is this mirror's files.
    pub(crate) fn replicas_in<'e>(&self, entry: &'e VolumeEntry) -> Vec<&'e ReplicaEntry> {
        let site = entry.volume.way.site(self.node.id);
        let is_here = site.is_some_and(|site| {
            site.export == self.folder.export && site.folder == self.folder.folder
        });
        entry
            .replicas
            .iter()
            .filter(|one| is_here && one.replica.node == self.node.id)
            .collect()
    }

    fn wait<T>(&self, request: impl Future<Output = NodeResult<T>>) -> Result<T> {
        let outcome = self.transfers.fleet.wait(request);
        self.job.shutdown.check()?;
        outcome.map_err(|error| Error::node(&self.node.name, &error))
    }

    /// Tries `work` again for as long as the node's trouble is worth sitting out.
    fn patiently<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            let failure = match work() {
                Ok(value) => {
                    self.job.note_progress(&self.node.name);
                    return Ok(value);
                }
                Err(failure) => failure,
            };

            let Fault::Fleet(FleetFault::Node(error)) = &failure.fault else {
                return Err(failure);
            };
            let awaited = Awaited {
                node: self.node.name.clone(),
                error: error.clone(),
            };
            if !error.may_pass() || !self.job.wait_for(&[awaited], self.stake)? {
                return Err(failure);
            }
        }
    }

    /// All of it, as one page.
    pub(crate) fn list(&self) -> Result<FolderPage> {
        let mut entries: Vec<FileInfo> = Vec::new();
        let mut ends = HashSet::new();
        loop {
            let page = self.page(entries.last().map_or(&[], |last| &last.path))?;
            let Some(last) = page.entries.last() else {
                return Ok(FolderPage { entries, ..page });
            };
            if !ends.insert(last.path.clone()) || entries.len() > MOST_PATHS {
                return Err(Error::node(
                    &self.node.name,
                    &wire::Error::Garbled("its list of files has no end"),
                ));
            }
            entries.extend(page.entries);
        }
    }

    pub(crate) fn page(&self, after: &[u8]) -> Result<FolderPage> {
        self.patiently(|| self.wait(self.remote.list_folder(&self.folder, after)))
            .map_err(|error| match reason_of(&error) {
                Some(Reason::Invalid) => error.hint(
                    "check the export's name; `node add NAME PLACE --export-writable EXPORT=FOLDER` gives a store one, and a server may need an upgrade",
                ),
                _ => error,
            })
    }

    /// Gives each stretch with its place among the `bytes`. A file that is shorter counts as missing.
    pub(crate) fn read(
        &self,
        path: &[u8],
        bytes: Range<u64>,
        take: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut next = bytes.start;
        self.patiently(|| {
            let mut reading = None;
            while next < bytes.end {
                let reading = match &mut reading {
                    Some(reading) => reading,
                    None => reading.insert(
                        self.wait(
                            self.remote
                                .read_file(self.folder.file(path), next..bytes.end),
                        )?,
                    ),
                };

                let chunk = self.wait(reading.next())?;
                if chunk.len() as u64 != (bytes.end - next).min(limits::FILE_CHUNK as u64) {
                    return Err(Error::node(
                        &self.node.name,
                        &wire::Error::Denied(Reason::Missing.into()),
                    ));
                }
                take(next - bytes.start, &chunk)?;
                next += chunk.len() as u64;
                self.job.pace(chunk.len())?;
            }
            Ok(())
        })
    }

    pub(crate) fn download(&self, path: &[u8], length: u64) -> Result<Spool> {
        let spool = self.transfers.spools.create()?;
        self.read(path, 0..length, &mut |at, bytes| {
            Ok(spool.write_at(at, bytes)?)
        })?;
        Ok(spool)
    }

    /// The file appears only if `fill` succeeds, which may be called more than once.
    pub(crate) fn write(
        &self,
        file: NewFile,
        fill: &dyn Fn(&mut Take) -> Result<()>,
    ) -> Result<()> {
        let NewFile {
            path,
            length,
            mode,
            if_present,
        } = file;
        self.patiently(|| {
            let mut uploading = self.wait(self.remote.write_file(
                self.folder.file(path),
                length,
                mode,
                if_present,
            ))?;
            fill(&mut |bytes| {
                self.job.pace(bytes.len())?;
                self.wait(uploading.send(bytes.to_vec()))
            })?;
            self.wait(uploading.commit(Vec::new()))
        })
    }

    pub(crate) fn make_folder(&self, path: &[u8]) -> Result<()> {
        self.patiently(|| self.wait(self.remote.make_folder(self.folder.file(path))))
    }

    pub(crate) fn remove(&self, permit: FilePermit) -> Result<()> {
        self.patiently(|| self.wait(self.remote.remove_file(&self.folder, &permit)))
    }

    pub(crate) fn makeup(&self, replica: Id) -> Result<wire::Makeup> {
        self.patiently(|| self.wait(self.remote.makeup(replica)))
    }

    /// Has the node copy these `bytes` of a replica's volume from the files to beside its parity.
    pub(crate) fn set_aside(&self, replica: Id, bytes: Range<u64>) -> Result<()> {
        if bytes.end - bytes.start <= u32::MAX.into() {
            match self.set_run_aside(replica, bytes.clone()) {
                Err(error) if reason_of(&error) == Some(Reason::Invalid) => {}
                outcome => return outcome,
            }
        }
        runs(bytes).try_for_each(|run| self.set_run_aside(replica, run))
    }

    fn set_run_aside(&self, replica: Id, run: Range<u64>) -> Result<()> {
        let before = self.remote.traffic().sent;
        self.patiently(|| self.wait(self.remote.set_aside(replica, run.clone())))?;

        // With no node, the bytes may have had to come here and go back.
        self.job
            .pace((self.remote.traffic().sent - before) as usize)
    }

    /// The same from the volume's right `data`.
    pub(crate) fn put_aside(
        &self,
        replica: Id,
        bytes: Range<u64>,
        data: &dyn Medium,
    ) -> Result<()> {
        for run in runs(bytes) {
            let mut buffer = vec![0; (run.end - run.start) as usize];
            data.read_at(run.start, &mut buffer)?;
            self.job.pace(buffer.len())?;
            self.patiently(|| self.wait(self.remote.put_aside(replica, run.start, &buffer)))?;
        }
        Ok(())
    }
}
