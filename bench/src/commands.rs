//! Whole commands, with the node as a process of its own on loopback.

use std::fs::{self, File};
use std::hint::black_box;
use std::io;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, anyhow, ensure};
use por::{BLOCK, Geometry, Key, Medium, OuterCode, Replica, Scheme, Seed, Stream};

use crate::echo;
use crate::lab::{GIB, Lab, MIB, Ran, quickest, row};

const PUT: &str = "holdfast put file --name file --copies 1";
const FORGET: &str = "holdfast rm file || true";
const GET: &str = "holdfast get file out --json";
const AUDIT: &str = "holdfast audit --json";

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
    let key = Key::new([1; 32]);
    let geometry = Geometry::new(GIB);
    let code = OuterCode::new(&key, geometry);
    let replica = Replica::new(Scheme::SW, &key, geometry, Vec::new());

    let data = OnDisk(File::open(lab.path("file"))?);
    let parity = OnDisk(tempfile::tempfile_in(lab.path(""))?);

    let mut hasher = code.hasher();
    let checksum = code.checksum();
    let mut in_order = 0;
    let mut chunk = vec![0; MIB as usize];

    let by_rows = std::thread::scope(|scope| {
        let coder = scope.spawn(|| code.encode(&data, &parity));
        for first in (0..geometry.data_blocks()).step_by(256) {
            data.read_at(first * BLOCK as u64, &mut chunk)?;
            hasher.update(&chunk);
            in_order ^= checksum.of(first, &chunk);
            black_box(replica.seal(first, &chunk));
        }

        let coded = coder.join().map_err(|_| anyhow!("the coder panicked"))?;
        anyhow::Ok(coded?)
    })?;

    for first in (0..geometry.parity_blocks()).step_by(256) {
        let blocks = (geometry.parity_blocks() - first).min(256) as usize;
        let chunk = &mut chunk[..blocks * BLOCK];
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
    lab.sh("cmp file out; rm out")?;
    Ok(ran)
}

fn best_get(lab: &Lab, method: &str) -> Result<Ran> {
    let ran = lab.best("rm -f out", GET)?;
    checked(lab, ran, method)
}

/// Spoils 2% of the blocks of the only replica.
fn rot(lab: &Lab) -> Result<()> {
    let listing = lab.sh("ls node/replicas/*/*/data node/replicas/*/*/parity")?;

    for path in String::from_utf8(listing)?.lines() {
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

    compare_put(&lab)?;
    let intact = best_get(&lab, "download")?;
    compare_audit(&lab)?;
    compare_damaged_get(&lab, &intact)?;
    compare_challenges(&lab)?;

    fs::write(lab.path("home/holdfast.toml"), "")?;
    lab.noise("file", 256 * MIB)?;
    drop(node);

    let private = compare_extraction(&lab, "sw", "")?;
    compare_extraction(&lab, "bjo", "--fault lie=0.1")?;
    compare_public_extraction(&lab, &private)
}

pub fn encoding() -> Result<()> {
    let lab = Lab::new()?;
    lab.noise("file", GIB)?;

    let ours = quickest(3, || encode(&lab))?;
    let par2 = lab.best("rm -f *.par2", "par2 create -q -r14 file")?;

    beats("All of encoding", ours, "`par2 create -r14`", &par2);
    Ok(())
}

fn compare_put(lab: &Lab) -> Result<()> {
    let bjo = lab.best(FORGET, &format!("{PUT} --scheme bjo"))?;
    let sw = lab.best(FORGET, PUT)?;

    costs("`put` under `bjo`", &bjo, "under `sw`", &sw);
    Ok(())
}

fn compare_audit(lab: &Lab) -> Result<()> {
    lab.sh("restic init; restic backup file")?;
    let audit = lab.best("", "holdfast audit")?;
    let restic = lab.best("", "restic check --read-data")?;

    beats(
        "`audit`",
        audit.seconds,
        "`restic check --read-data`",
        &restic,
    );
    Ok(())
}

fn compare_damaged_get(lab: &Lab, intact: &Ran) -> Result<()> {
    rot(lab)?;
    let damaged = best_get(lab, "decode")?;

    costs("`get` with 2% damage", &damaged, "intact", intact);
    Ok(())
}

fn compare_challenges(lab: &Lab) -> Result<()> {
    // Long rounds on many volumes keep one node and the whole auditor busy.
    fs::write(
        lab.path("home/holdfast.toml"),
        "volume_size = '4MiB'\nlambda = 1e-30",
    )?;
    lab.sh(&format!(
        "rm -r repo; {FORGET}; {PUT}; cat node/replicas/*/*/* > /dev/null"
    ))?;

    let mut rate: f64 = 0.0;
    let mut before = challenges_so_far(&lab.run(AUDIT)?)?;
    for _ in 0..3 {
        lab.sh("sync")?;
        let audit = lab.run(AUDIT)?;

        let after = challenges_so_far(&audit)?;
        rate = rate.max((after - before) / audit.seconds);
        before = after;
    }
    let trips = echo::rate()?;

    row(&[
        "`sw` challenges, verified and recorded",
        &format!("{rate:.0}/s"),
        &format!("quinn echo {trips:.0}/s"),
        &format!("{:.2}×", rate / trips),
    ]);
    Ok(())
}

fn challenges_so_far(audit: &Ran) -> Result<f64> {
    let count = audit.report["nodes"][0]["challenges"].as_f64();
    count.context("the audit has no count of challenges")
}

fn compare_extraction(lab: &Lab, scheme: &str, faults: &str) -> Result<Ran> {
    let node = lab.node("")?;
    lab.sh(&format!("{FORGET}; {PUT} --scheme {scheme}"))?;
    let download = best_get(lab, "download")?;
    drop(node);

    let _node = lab.node(&format!("--fault no-download {faults}"))?;
    let extraction = best_get(lab, "extract")?;

    let with = faults.replace("--fault", "with");
    let work = format!("Extraction of 256 MiB, `{scheme}` {with}");
    costs(work.trim(), &extraction, "`get`", &download);
    Ok(extraction)
}

/// It runs once, on an eighth of the data that the `private` extraction had.
fn compare_public_extraction(lab: &Lab, private: &Ran) -> Result<()> {
    lab.noise("file", 32 * MIB)?;
    let _node = lab.node("--fault no-download")?;
    lab.sh(&format!("{FORGET}; {PUT} --scheme sw-public"))?;

    let mut public = checked(lab, lab.run(GET)?, "extract")?;
    public.seconds *= 8.0;
    costs(
        "Extraction under `sw-public`, for each 256 MiB",
        &public,
        "under `sw`",
        private,
    );
    Ok(())
}

pub fn large() -> Result<()> {
    let small = memory_and_audit(1)?;
    let large = memory_and_audit(10)?;

    costs(
        &format!("`audit` of 10 GiB, {} KB", large.traffic() / 1000),
        &large,
        &format!("of 1 GiB, {} KB,", small.traffic() / 1000),
        &small,
    );
    Ok(())
}

/// Prints the memory that a file of this size takes, and gives its audit.
fn memory_and_audit(gib: u64) -> Result<Ran> {
    let lab = Lab::new()?;
    let node = lab.node("")?;
    lab.noise("file", gib * GIB)?;

    let put = lab.run(PUT)?;
    let get = checked(&lab, lab.run(GET)?, "download")?;
    let audit = lab.best("cat node/replicas/*/*/* > /dev/null", AUDIT)?;
    let serving = node.mib()?;
    drop(node);

    let node = lab.node("--fault no-download")?;
    let extraction = checked(&lab, lab.run(GET)?, "extract")?;

    row(&[
        &format!("Memory of put, get and extraction at {gib} GiB"),
        &format!("{}, {} and {} MiB", put.mib, get.mib, extraction.mib),
        &format!("the node {} MiB", serving.max(node.mib()?)),
        "",
    ]);
    Ok(audit)
}
