//! Measures the built `holdfast` beside its peers, and prints a table in Markdown. Each figure is
//! the best of a few runs, and only ratios within one run mean anything.

mod commands;
mod delay;
mod echo;
mod kernels;
mod lab;
mod link;
mod links;
mod peers;
mod plot;
mod scale;
mod schemes;
mod scrub;
mod sizes;
mod stores;
mod years;

use anyhow::{Result, bail};

const USAGE: &str = "usage: bench/run WHAT…

  speed     the next seven
  kernels   parity, erasure decoding and public tags
  encoding  all that put does short of sending; needs par2
  file      put and get of 1 GiB; needs restic, rustic and bupstash
  tree      the same for a copy of /usr/share
  commands  audits, damage and extraction; needs restic and GNU time
  links     get and repair over several links, a slow one and a lossy one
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
            commands::encoding()?;
            peers::file()?;
            peers::tree()?;
            commands::run()?;
            links::run()?;
            commands::large()
        }
        "kernels" => kernels::run(),
        "encoding" => commands::encoding(),
        "file" => peers::file(),
        "tree" => peers::tree(),
        "commands" => commands::run(),
        "links" => links::run(),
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
