//! Stores with no node, each 30 ms away, beside `rclone copy` to the same server.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Result, bail};

use crate::delay;
use crate::lab::{Daemon, GIB, Lab, row};

const BYTES: u64 = GIB;

/// The lab's own `ssh`, rclone config and keys.
const SETTINGS: &str = "env -u AWS_CA_BUNDLE PATH=$PWD/bin:$PATH RCLONE_CONFIG=$PWD/rclone.conf AWS_ACCESS_KEY_ID=bench AWS_SECRET_ACCESS_KEY=benchmark";

struct Kind {
    name: &'static str,
    place: String,
    /// A folder on the same server, as rclone names it.
    peer: String,
}

/// Starts a server on a free port, and gives the distant way to it.
fn serve(lab: &Lab, line: impl Fn(SocketAddr) -> String) -> Result<(Daemon, SocketAddr)> {
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let server = lab.spawn(&line(address))?;
    for _ in 0..100 {
        if TcpStream::connect(address).is_ok() {
            return Ok((server, delay::before(address)?));
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    bail!("no server came of: {}", line(address))
}

fn configure(lab: &Lab, s3: SocketAddr, sftp: SocketAddr) -> Result<()> {
    lab.sh(&format!(
        r#"printf '%s\n' '#!/bin/sh' "exec /usr/bin/ssh -F /dev/null -i $PWD/user -oUserKnownHostsFile=$PWD/known -oStrictHostKeyChecking=accept-new \"\$@\"" > bin/ssh
        chmod +x bin/ssh
        printf '%s\n' '[cloud]' 'type = s3' 'provider = Minio' 'endpoint = http://{s3}' 'access_key_id = bench' 'secret_access_key = benchmark' \
            '[server]' 'type = sftp' 'host = 127.0.0.1' 'port = {}' "key_file = $PWD/user" > rclone.conf"#,
        sftp.port()
    ))?;
    Ok(())
}

fn measure(lab: &Lab, Kind { name, place, peer }: &Kind) -> Result<()> {
    let holdfast = format!("{SETTINGS} holdfast");
    let rclone = format!("{SETTINGS} rclone");
    lab.sh(&format!("{holdfast} node add {name} '{place}'"))?;

    let put = lab.best(
        &format!("{holdfast} rm {name} || true"),
        &format!("{holdfast} put file --name {name} --on {name}"),
    )?;
    let up = lab.best(
        &format!("{rclone} delete {peer} || true"),
        &format!("{rclone} copy file {peer}"),
    )?;
    let get = lab.best("rm -f got", &format!("{holdfast} get {name} got"))?;
    let down = lab.best("rm -rf copied", &format!("{rclone} copy {peer} copied"))?;
    let round = lab.best("cmp file got", &format!("{holdfast} audit {name}"))?;
    lab.sh(&format!(
        "{holdfast} rm {name}; {holdfast} node rm {name}; {rclone} delete {peer}"
    ))?;

    let beside = |ours: f64, theirs: f64| format!("{ours:.1} s, {:.2}×", theirs / ours);
    let memory = put.mib.max(get.mib).max(round.mib);
    row(&[
        name,
        &format!("{:.1} s", round.seconds),
        &beside(put.seconds, up.seconds),
        &beside(get.seconds, down.seconds),
        &format!("{memory} MiB"),
    ]);
    Ok(())
}

pub fn run() -> Result<()> {
    let lab = Lab::new()?;
    lab.noise("file", BYTES)?;
    lab.sh("mkdir -p bin buckets/bench /run/sshd; for key in host user; do ssh-keygen -qN '' -t ed25519 -f $key; done")?;

    let (_bucket, s3) = serve(&lab, |address| {
        format!(
            "env MINIO_ROOT_USER=bench MINIO_ROOT_PASSWORD=benchmark MINIO_BROWSER=off MINIO_UPDATE=off minio server buckets --quiet --address {address} >>log"
        )
    })?;
    let (_server, sftp) = serve(&lab, |address| {
        format!(
            "/usr/sbin/sshd -Df /dev/null -oListenAddress={address} -h $PWD/host -oAuthorizedKeysFile=$PWD/user.pub -oStrictModes=no -oUsePAM=yes -oPidFile=none '-oSubsystem=sftp internal-sftp'"
        )
    })?;
    configure(&lab, s3, sftp)?;

    let root = lab.path("").display().to_string();
    let kinds = [
        Kind {
            name: "bucket",
            place: format!("s3://bench/direct?endpoint=http://{s3}"),
            peer: "cloud:bench/peer".into(),
        },
        Kind {
            name: "sftp",
            place: format!("sftp://{sftp}{root}served"),
            peer: format!("server:{root}peer"),
        },
        Kind {
            name: "rclone",
            place: "rclone:cloud:bench/bridged".into(),
            peer: "cloud:bench/peer".into(),
        },
    ];

    row(&["Store", "A round", "`put`", "`get`", "Memory"]);
    row(&["---"; 5]);
    kinds.iter().try_for_each(|kind| measure(&lab, kind))
}
