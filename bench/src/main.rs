//! Measures the built `holdfast` beside its peers, and prints a table in Markdown. Each figure is
//! the best of a few runs, and only ratios within one run mean anything.

mod commands;
mod delay;
mod echo;
mod kernels;
mod lab;
mod plot;
mod scale;
mod schemes;
mod scrub;
mod sizes;
mod stores;
mod years;

use anyhow::{Result, bail};

const USAGE: &str = "usage: bench/run WHAT…

  speed     the next three
  kernels   parity, erasure decoding and public tags
  commands  encoding, put, get, audit and extraction; needs restic, par2 and GNU time
  large     audits and memory at 10 GiB; needs 40 GB for temporary files
  scrub     a check of every byte; needs restic, and 3 GB in /dev/shm
  schemes   what each scheme costs
  scale     one auditor over 100 nodes, and over 1,000; takes 20 minutes
  years     365 nights of a changing tree, and a plot in target/years.svg; needs faketime
  sizes     large folders, a million files, 1,000 nights and 30 adoptions; needs restic
  stores    a bucket, SFTP and rclone, each 30 ms away; needs root, sshd, MinIO and rclone 1.65";

fn measure(what: &str) -> Result<()> {
    match what {
        "speed" => {
            kernels::run()?;
            commands::run()?;
            commands::large()
        }
        "kernels" => kernels::run(),
        "commands" => commands::run(),
        "large" => commands::large(),
        "schemes" => schemes::run(),
        "scrub" => scrub::run(),
        "scale" => scale::run(),
        "years" => years::run(),
        "sizes" => sizes::run(),
        "stores" => stores::run(),
        _ => bail!(USAGE),
    }
}

fn main() -> Result<()> {
    let wanted = Vec::from_iter(std::env::args().skip(1));
    if wanted.is_empty() {
        bail!(USAGE);
    }

    for what in &wanted {
        measure(what)?;
    }
    Ok(())
}
