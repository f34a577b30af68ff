use cluster::{Config, Finding, Result, Severity, examine_home};
use monitor::alerts::{Alert, Courier};
use serde_json::json;
use snapshot::Time;

use crate::alerting::sinks;
use crate::context::Context;
use crate::output::{Exit, count};

/// Try what this deployment depends on, and say what to do about each finding; exits 4 on a problem
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  holdfast doctor --json | jq '.findings[] | select(.level != \"ok\")'"
)]
pub struct Args {
    /// Send no test alert
    #[arg(long)]
    no_alert: bool,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let home = context.home()?;
    let mut findings = examine_home(&home);

    match context.owner().and_then(|owner| owner.examine()) {
        Ok(more) => findings.extend(more),
        Err(error)
            if findings
                .iter()
                .any(|finding| finding.message == error.message) => {}
        Err(error) => findings.push(Finding::failure("catalog", &error)),
    }
    if let Ok(config) = home.config()
        && !args.no_alert
        && context.signal().is_none()
    {
        findings.extend(try_alerts(&config, context));
    }
    if context.signal().is_some() {
        return Err(cluster::Error::interrupted());
    }

    context.report(&json!({ "findings": findings }), || describe(&findings));
    Ok(Exit::done_if(
        findings
            .iter()
            .all(|finding| finding.level < Severity::Problem),
    ))
}

/// The heartbeat is not tried, since that would vouch for an auditor which may be dead.
fn try_alerts(config: &Config, context: &Context) -> Vec<Finding> {
    let sinks = sinks(config);
    if sinks.is_empty() {
        let hint = "set a webhook or a command under [alerts] in holdfast.toml, or have cron act on the exit code of `holdfast audit`";
        return vec![Finding::warning("alerts", "no alert goes anywhere", hint)];
    }

    let courier = Courier::default();
    let mut findings = Vec::new();
    for sink in sinks {
        let name = sink.name();
        let delivery = courier.clone().deliver(sink, Alert::test(Time::now()));

        findings.push(match context.runtime().block_on(delivery) {
            Ok(()) => Finding::ok("alerts", format!("{name} took a test alert")),
            Err(why) => Finding::problem(
                "alerts",
                format!("{name} did not take a test alert: {why}"),
                "check it under [alerts] in holdfast.toml",
            ),
        });
    }
    findings
}

fn describe(findings: &[Finding]) -> Vec<String> {
    let mut lines = Vec::new();
    for Finding {
        check,
        node,
        level,
        message,
        hint,
    } in findings
    {
        let subject = node
            .as_ref()
            .map_or(check.to_string(), |node| format!("node {node:?}"));
        lines.push(format!("{:<8} {subject}: {message}", level.word()));
        lines.extend(hint.iter().map(|hint| format!("{:<8} hint: {hint}", "")));
    }

    let so_many = |level: Severity| {
        findings
            .iter()
            .filter(|finding| finding.level == level)
            .count()
    };
    lines.push(String::new());
    lines.push(format!(
        "{}, {}. For the state of your data, run `holdfast status`.",
        count(so_many(Severity::Problem), "problem", "problems"),
        count(so_many(Severity::Warning), "warning", "warnings")
    ));
    lines
}
