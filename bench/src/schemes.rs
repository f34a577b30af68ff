//! What each scheme costs for one copy of 64 MiB, or of its largest volume if that is less.

use anyhow::{Context, Result, ensure};
use por::Scheme;

use crate::lab::{Lab, MIB, row};

pub fn run() -> Result<()> {
    row(&[
        "Scheme",
        "Limit",
        "Stored",
        "`put`",
        "Round",
        "Its traffic",
        "Extraction",
        "Its traffic",
    ]);

    for scheme in Scheme::all() {
        measure(scheme)?;
    }
    Ok(())
}

fn measure(scheme: Scheme) -> Result<()> {
    let lab = Lab::new()?;
    let bytes = scheme.largest_volume().min(64 * MIB);
    let node = lab.node("")?;
    lab.noise("file", bytes)?;

    let put = lab.run(&format!(
        "holdfast put file --name file --copies 1 --scheme {scheme}"
    ))?;
    let audit = lab.run("holdfast audit --json")?;
    drop(node);

    let _node = lab.node("--fault no-download")?;
    let get = lab.run("holdfast get file out --json")?;
    ensure!(
        get.report["method"] == "extract" && lab.sh("cmp file out").is_ok(),
        "{scheme} was not extracted"
    );

    let figure = |pointer: &str| {
        audit.report["replicas"][0]
            .pointer(pointer)
            .and_then(|value| value.as_f64())
            .context("no such figure")
    };
    let times = |count: f64| format!("{:.2}×", count / bytes as f64);
    row(&[
        &format!("`{scheme}`"),
        &format!("{:.3}", figure("/epsilon/limit")?),
        &times(figure("/stored_bytes")?),
        &format!("{:.1} s", put.seconds),
        &figure("/challenges")?.to_string(),
        &format!("{:.2} MB", audit.traffic() as f64 / 1e6),
        &format!("{:.1} s", get.seconds),
        &times(get.traffic() as f64),
    ]);
    Ok(())
}
