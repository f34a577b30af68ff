use std::path::PathBuf;

use cluster::{Error, Result, settings};
use snapshot::Time;

use crate::context::Context;
use crate::output::{self, Exit};

/// Write what was proven in a span of time, as one HTML page or as JSON
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  holdfast report --since 2026-10-01 --until 2026-12-31 --out \
                        q4.html\n  holdfast report --since 7d --json"
)]
pub struct Args {
    /// A date, a time in UTC such as 2026-10-01T12:00:00, or how long ago
    #[arg(long, value_name = "WHEN", default_value = "30d", value_parser = |text: &str| moment(text, "00:00:00"))]
    since: Time,
    /// The same; a date means the end of that day [default: now]
    #[arg(long, value_name = "WHEN", value_parser = |text: &str| moment(text, "23:59:59.999"))]
    until: Option<Time>,
    /// The file for the page; only an earlier page is replaced [default: standard output]
    #[arg(long, short, visible_alias = "output", value_name = "FILE")]
    out: Option<PathBuf>,
}

fn moment(text: &str, time_of_day: &str) -> std::result::Result<Time, String> {
    let text = text.trim();
    let dated = humantime::parse_rfc3339_weak(text)
        .or_else(|_| humantime::parse_rfc3339_weak(&format!("{text} {time_of_day}")));
    if let Ok(time) = dated {
        return Ok(time.into());
    }

    match settings::duration(text.trim_end_matches("ago")) {
        Ok(span) => Ok(Time::now().minus(span)),
        Err(_) => Err(format!(
            "{text:?} is no moment; write one as 2026-10-01, 2026-10-01T12:00:00 or 30d"
        )),
    }
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let until = args.until.unwrap_or_else(Time::now);
    if until < args.since {
        return Err(Error::usage("the span ends before it begins").hint("swap --since and --until"));
    }

    let report = context.owner()?.report(args.since, until)?;
    let page = || monitor::report::html(&report);

    match &args.out {
        Some(path) => {
            output::replace(path, &page())?;
            context.report(&report, || {
                vec![format!("wrote the report to {}", path.display())]
            });
        }
        None if context.json() => output::document(&report),
        None => output::lines(page().lines()),
    }
    Ok(Exit::Done)
}
