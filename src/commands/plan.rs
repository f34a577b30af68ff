use std::time::Duration;

use cluster::{Config, Error, Result, settings};
use por::costs::{Costs, Question};
use por::hypothesis::{Sample, longest_code};
use por::{Geometry, Scheme};
use serde::Serialize;
use serde_json::json;

use super::put::Code;
use crate::context::Context;
use crate::output::{Exit, size};
use crate::table::table;

/// About, for a folder of large files. Each small one adds 150 bytes.
const BYTES_PER_INDEX_BYTE: u64 = 40_000;
const SMALLEST_INDEX: u64 = 256 << 10;

const MONTH: Duration = Duration::from_secs(30 * 86_400);

/// Work out what a scheme will cost and what it will prove, before anything is stored
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  holdfast plan compare --size 500GB\n  holdfast plan scheme \
                        bjo --size 4GiB --inner 3 --loss 0.5%\n  holdfast plan test --challenges \
                        100 --passed 95 --threshold 0.8"
)]
pub struct Args {
    #[command(subcommand)]
    query: Query,
}

#[derive(clap::Subcommand)]
enum Query {
    /// Whether so many right answers show that a node passes more than a share of all challenges
    Test {
        #[arg(long, value_name = "T", value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
        challenges: u64,
        #[arg(long, value_name = "G")]
        passed: u64,
        #[arg(long, value_name = "P", value_parser = share)]
        threshold: f64,
        /// They were drawn without replacement, from this many possible challenges
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1 << 40))]
        population: Option<u64>,
    },
    /// The longest code from which a node that passes a share of the challenges can be extracted
    Length {
        /// Blocks in a challenge
        #[arg(long, value_name = "L", value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
        weight: u64,
        /// The code's distance
        #[arg(long, value_name = "D", value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
        distance: u64,
        /// The share that the node passes, above a half
        #[arg(long, value_name = "S", value_parser = share)]
        success: f64,
    },
    /// The limit, the round, the storage, the traffic and the time to notice a loss, for one copy
    Scheme {
        scheme: Scheme,
        #[command(flatten)]
        data: Data,
    },
    /// The same for all schemes
    Compare {
        #[command(flatten)]
        data: Data,
    },
}

#[derive(clap::Args)]
struct Data {
    #[arg(long, value_parser = settings::size)]
    size: u64,

    /// The data is a folder, which has an index too
    #[arg(long, conflicts_with = "stream")]
    folder: bool,

    /// The data is piped in, and so goes through the spool in smaller volumes until they are merged
    #[arg(long)]
    stream: bool,
    /// Bytes in a block; replicas always have 4096
    #[arg(long, value_name = "N", default_value = "4096", value_parser = settings::size)]
    block: u64,
    #[command(flatten)]
    code: Code,
    /// The share of a volume's blocks whose loss is to be noticed
    #[arg(long, value_name = "SHARE", default_value = "1%", value_parser = share)]
    loss: f64,
    /// The time over which each round is spread [default: the config's]
    #[arg(long, value_name = "DURATION", value_parser = settings::duration)]
    period: Option<Duration>,
}

#[derive(Serialize)]
struct Plan {
    #[serde(flatten)]
    costs: Costs,
    seconds_to_detect: f64,
    /// In 30 days.
    bytes_per_month: u64,
    store_requests_per_month: u64,
}

impl Plan {
    fn row(&self) -> [String; 11] {
        let costs = &self.costs;
        [
            costs.scheme.to_string(),
            format!("{:.3}", costs.epsilon_limit),
            format!("{:.2}%", 100.0 * costs.tolerated_damage),
            size(costs.stored_bytes),
            costs.volumes.to_string(),
            costs.challenges_per_round.to_string(),
            size(costs.bytes_per_round),
            costs.store_requests_per_round.to_string(),
            rough_span(self.seconds_to_detect),
            size(self.bytes_per_month),
            self.store_requests_per_month.to_string(),
        ]
    }
}

/// In the largest unit of which it has two.
fn rough_span(seconds: f64) -> String {
    let units = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let (unit, word) = units
        .into_iter()
        .find(|(unit, _)| seconds >= 2.0 * unit)
        .unwrap_or((1.0, "seconds"));

    format!("{:.0} {word}", seconds / unit)
}

fn share(text: &str) -> std::result::Result<f64, String> {
    let text = text.trim();
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
        None => text.parse(),
    };

    match share {
        Ok(share) if share > 0.0 && share <= 1.0 => Ok(share),
        _ => Err("a share is above 0 and at most 1, as in 0.8 or 80%".into()),
    }
}

impl Data {
    fn plan(&self, scheme: Scheme, config: &Config) -> Result<Plan> {
        let question = Question {
            scheme,
            bytes: self.size,
            volume_bytes: if self.stream {
                config.spooled_size()
            } else {
                config.volume_size
            },
            index_bytes: self.folder.then(|| {
                (self.size / BYTES_PER_INDEX_BYTE).clamp(SMALLEST_INDEX, scheme.largest_volume())
            }),
            block: self.block,
            parity: self.code.parity.unwrap_or(Geometry::FULL_PARITY),
            risks: (config.lambda, config.alpha),
            loss: self.loss,
        };

        let costs = if (1..=1 << 30).contains(&self.block) {
            question.costs()
        } else {
            None
        };
        let Some(costs) = costs else {
            return Err(
                Error::usage("no volume can be cut into blocks of that size")
                    .hint("choose another --block"),
            );
        };

        let period = self.period.unwrap_or(config.period);
        let a_month = |a_round: u64| (a_round as f64 * MONTH.div_duration_f64(period)) as u64;
        Ok(Plan {
            bytes_per_month: a_month(costs.bytes_per_round),
            store_requests_per_month: a_month(costs.store_requests_per_round),
            seconds_to_detect: costs.rounds_to_detect * period.as_secs_f64(),
            costs,
        })
    }

    fn describe(&self, plans: &[Plan]) -> Vec<String> {
        let header = [
            "SCHEME",
            "LIMIT",
            "TOLERATES",
            "STORED",
            "VOLUMES",
            "CHALLENGES",
            "TRAFFIC",
            "REQUESTS",
            "NOTICED IN",
            "TRAFFIC/MONTH",
            "REQUESTS/MONTH",
        ];
        let mut lines = table(header, plans.iter().map(Plan::row));

        let loss = (self.loss * 1e8).round() / 1e6;
        lines.extend([
            String::new(),
            "Challenges, traffic and requests to a bucket are for one copy, in a round and in 30 days.".into(),
            format!(
                "The time is the mean until a loss of {loss}% of a volume first fails a challenge."
            ),
        ]);
        lines
    }
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    match args.query {
        Query::Test {
            challenges,
            passed,
            threshold,
            population,
        } => {
            let sample = Sample {
                challenges,
                passed,
                population,
            };
            test_sample(sample, threshold, context)
        }
        Query::Length {
            weight,
            distance,
            success,
        } => code_length(weight, distance, success, context),
        Query::Scheme { scheme, data } => one_scheme(scheme, &data, context),
        Query::Compare { data } => all_schemes(&data, context),
    }
}

fn test_sample(sample: Sample, threshold: f64, context: &Context) -> Result<Exit> {
    let exceeds_population = sample.population.is_some_and(|all| all < sample.challenges);
    if sample.passed > sample.challenges || exceeds_population {
        return Err(Error::usage("those counts cannot be")
            .hint("--passed is at most --challenges, which is at most --population"));
    }

    let p_value = sample.p_value(threshold);
    let lower_95 = sample.lower_95();

    let report = json!({ "p_value": p_value, "lower_95": lower_95 });
    let chance = format!(
        "A node that passes only {threshold} of all challenges does this well with a chance of \
         {p_value:.3e}."
    );
    let bound = format!("With 95% confidence it passes more than {lower_95:.4}.");
    context.report(&report, || vec![chance, bound]);
    Ok(Exit::Done)
}

fn code_length(weight: u64, distance: u64, success: f64, context: &Context) -> Result<Exit> {
    if success <= 0.5 || success >= 1.0 {
        return Err(
            Error::usage("the theorem needs a success above 0.5 and below 1")
                .hint("choose another --success"),
        );
    }

    let (exact, estimate) = longest_code(weight, distance, success);

    let report = json!({ "exact": exact, "estimate": estimate });
    let text =
        format!("The code may have up to {exact} blocks; the closed-form estimate is {estimate}.");
    context.report(&report, || vec![text]);
    Ok(Exit::Done)
}

fn one_scheme(scheme: Scheme, data: &Data, context: &Context) -> Result<Exit> {
    let scheme = cluster::with_inner(scheme, data.code.inner)?;
    let plan = data.plan(scheme, &config(context)?)?;

    context.report(&plan, || data.describe(std::slice::from_ref(&plan)));
    Ok(Exit::Done)
}

fn all_schemes(data: &Data, context: &Context) -> Result<Exit> {
    let config = config(context)?;
    let plans = Scheme::all()
        .map(|scheme| data.plan(scheme, &config))
        .collect::<Result<Vec<_>>>()?;

    context.report(&json!({ "schemes": plans }), || data.describe(&plans));
    Ok(Exit::Done)
}

/// Planning needs no home.
fn config(context: &Context) -> Result<Config> {
    match context.home() {
        Ok(home) => home.config(),
        Err(_) => Ok(Config::default()),
    }
}
