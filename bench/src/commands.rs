//! Whole commands, with the node as a process of its own on loopback.

use std::fs::{self, File};
use std::hint::black_box;
use std::io;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, anyhow, ensure};
use por::{BLOCK, Geometry, Key, Medium, OuterCode, Replica, Scheme, Seed, Stream};

use crate::echo;
use crate::lab::{GIB, Lab, MIB, Ran, row, timed};

const PUT: &str = "holdfast put file --name file --copies 1";
const FORGET: &str = "holdfast rm file || true";
const GET: &str = "holdfast get file out --json";

struct OnDisk(File);

impl Medium for OnDisk {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }
}

/// All that `put` does to a file short of sending it: both reads, their checksums, the hash, the
/// parity into a file, and the cipher and the tags.
fn encode(lab: &Lab) -> Result<()> {
    let (key, geometry) = (Key::new([1; 32]), Geometry::new(GIB));
    let (code, replica) = (
        OuterCode::new(&key, geometry),
        Replica::new(Scheme::SW, &key, geometry, Vec::new()),
    );
    let (data, parity) = (
        OnDisk(File::open(lab.path("file"))?),
        OnDisk(tempfile::tempfile_in(lab.path(""))?),
    );
    let (mut hasher, checksum, mut in_order, mut chunk) =
        (code.hasher(), code.checksum(), 0, vec![0; MIB as usize]);
    let by_rows = std::thread::scope(|scope| {
        let by_rows = scope.spawn(|| code.encode(&data, &parity));
        for first in (0..geometry.data_blocks()).step_by(256) {
            data.read_at(first * BLOCK as u64, &mut chunk)?;
            hasher.update(&chunk);
            in_order ^= checksum.of(first, &chunk);
            black_box(replica.seal(first, &chunk));
        }
        anyhow::Ok(
            by_rows
                .join()
                .map_err(|_| anyhow!("the coder panicked"))??,
        )
    })?;
    for first in (0..geometry.parity_blocks()).step_by(256) {
        let chunk = &mut chunk[..(geometry.parity_blocks() - first).min(256) as usize * BLOCK];
        parity.read_at(first * BLOCK as u64, chunk)?;
        black_box(replica.seal(geometry.data_blocks() + first, chunk));
    }
    black_box(hasher.finalize());
    ensure!(by_rows == in_order, "the two reads differ");
    Ok(())
}

fn beats(work: &str, ours: f64, peer: &str, theirs: &Ran) {
    row(&[
        work,
        &format!("{ours:.3} s"),
        &format!("{peer} {:.2} s", theirs.seconds),
        &format!("{:.1}×", theirs.seconds / ours),
    ]);
}

fn costs(work: &str, ours: &Ran, plain: &str, theirs: &Ran) {
    row(&[
        work,
        &format!("{:.3} s", ours.seconds),
        &format!("{plain} {:.3} s", theirs.seconds),
        &format!("{:.1} times as long", ours.seconds / theirs.seconds),
    ]);
}

/// A `get` that must have needed this `method`, and brought the right bytes.
fn checked(lab: &Lab, ran: Ran, method: &str) -> Result<Ran> {
    ensure!(ran.report["method"] == method, "it was not by {method}");
    lab.sh("cmp file out; rm out").map(|_| ran)
}

/// Spoils 2% of the blocks of the only replica.
fn rot(lab: &Lab) -> Result<()> {
    for path in
        String::from_utf8(lab.sh("ls node/replicas/*/*/data node/replicas/*/*/parity")?)?.lines()
    {
        let part = File::options().write(true).open(lab.path(path))?;
        let blocks = part.metadata()?.len() / BLOCK as u64;
        for block in Stream::new(&Seed([2; 32])).distinct(blocks as usize / 50, blocks) {
            part.write_all_at(b"rot rot rot", block * BLOCK as u64)?;
        }
    }
    Ok(())
}

pub fn run() -> Result<()> {
    let lab = Lab::new()?;
    let node = lab.node("")?;
    lab.noise("file", GIB)?;
    let encoding = (0..3)
        .map(|_| timed(|| encode(&lab)))
        .try_fold(f64::MAX, |least, (seconds, outcome)| {
            outcome.map(|()| seconds.min(least))
        })?;
    beats(
        "All of encoding",
        encoding,
        "`par2 create -r14`",
        &lab.best("rm -f *.par2", "par2 create -q -r14 file")?,
    );
    let bjo = lab.best(FORGET, &format!("{PUT} --scheme bjo"))?;
    let put = lab.best(FORGET, PUT)?;
    beats(
        "`put`",
        put.seconds,
        "`restic backup`",
        &lab.best(
            "rm -rf *.par2 repo cache; restic init",
            "restic backup file",
        )?,
    );
    costs("`put` under `bjo`", &bjo, "under `sw`", &put);
    let get = checked(&lab, lab.best("rm -f out", GET)?, "download")?;
    beats(
        "`get`",
        get.seconds,
        "`restic restore`",
        &lab.best("rm -rf restored", "restic restore latest --target restored")?,
    );
    beats(
        "`audit`",
        lab.best("rm -rf restored", "holdfast audit")?.seconds,
        "`restic check --read-data`",
        &lab.best("", "restic check --read-data")?,
    );
    rot(&lab)?;
    costs(
        "`get` with 2% damage",
        &checked(&lab, lab.best("rm -f out", GET)?, "decode")?,
        "intact",
        &get,
    );

    // Long rounds on many volumes keep one node and the whole auditor busy.
    fs::write(
        lab.path("home/holdfast.toml"),
        "volume_size = '4MiB'\nlambda = 1e-30",
    )?;
    lab.sh(&format!(
        "rm -r repo; {FORGET}; {PUT}; cat node/replicas/*/*/* > /dev/null"
    ))?;
    let audit = lab.best("", "holdfast audit --json")?;
    let rate = audit.report["nodes"][0]["challenges"]
        .as_f64()
        .context("no count")?
        / 3.0
        / audit.seconds;
    let trips = echo::rate()?;
    row(&[
        "`sw` challenges, verified and recorded",
        &format!("{rate:.0}/s"),
        &format!("quinn echo {trips:.0}/s"),
        &format!("{:.2}×", rate / trips),
    ]);

    fs::write(lab.path("home/holdfast.toml"), "")?;
    lab.noise("file", 256 * MIB)?;
    drop(node);
    for (scheme, faults) in [("sw", ""), ("bjo", "--fault lie=0.1")] {
        let node = lab.node("")?;
        lab.sh(&format!("{FORGET}; {PUT} --scheme {scheme}"))?;
        let plain = checked(&lab, lab.best("rm -f out", GET)?, "download")?;
        drop(node);
        let _node = lab.node(&format!("--fault no-download {faults}"))?;
        costs(
            format!(
                "Extraction of 256 MiB, `{scheme}` {}",
                faults.replace("--fault", "with")
            )
            .trim(),
            &checked(&lab, lab.best("rm -f out", GET)?, "extract")?,
            "`get`",
            &plain,
        );
    }
    Ok(())
}

pub fn large() -> Result<()> {
    let mut audits = Vec::new();
    for size in [1, 10] {
        let lab = Lab::new()?;
        let mut node = lab.node("")?;
        lab.noise("file", size * GIB)?;
        let (put, get) = (lab.run(PUT)?, checked(&lab, lab.run(GET)?, "download")?);
        audits.push(lab.best(
            "cat node/replicas/*/*/* > /dev/null",
            "holdfast audit --json",
        )?);
        let serving = node.mib()?;
        drop(node);
        node = lab.node("--fault no-download")?;
        let extraction = checked(&lab, lab.run(GET)?, "extract")?;
        row(&[
            &format!("Memory of put, get and extraction at {size} GiB"),
            &format!("{}, {} and {} MiB", put.mib, get.mib, extraction.mib),
            &format!("the node {} MiB", serving.max(node.mib()?)),
            "",
        ]);
    }
    let [small, large] = [0, 1].map(|at| audits[at].traffic() / 1000);
    costs(
        &format!("`audit` of 10 GiB, {large} KB"),
        &audits[1],
        &format!("of 1 GiB, {small} KB,"),
        &audits[0],
    );
    Ok(())
}
