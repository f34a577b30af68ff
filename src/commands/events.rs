use std::sync::Arc;

use cluster::{Error, Owner, Result};
use serde_json::json;
use snapshot::Event;

use crate::context::Context;
use crate::output::{self, Exit};

/// Show what has happened, oldest first
#[derive(clap::Args)]
#[command(after_help = "Example:\n  holdfast events --limit 20 --follow")]
pub struct Args {
    /// Show at most the newest N
    #[arg(long, short = 'n', value_name = "N", default_value_t = 1000)]
    limit: u32,
    /// Only events after the one with this id
    #[arg(long, value_name = "ID", default_value_t = 0)]
    after: i64,
    /// Go on printing new events
    #[arg(long, short)]
    follow: bool,
}

/// Follows the event log.
pub struct Tail {
    pub owner: Arc<Owner>,
    last: i64,
}

impl Tail {
    pub fn from_now(owner: Arc<Owner>) -> Result<Tail> {
        let last = owner.events(0, 1)?.last().map_or(0, |event| event.id);
        Ok(Tail { owner, last })
    }

    fn newest(&mut self, most: u32) -> Result<Vec<Event>> {
        let events = self.owner.events(self.last, most)?;
        self.last = events.last().map_or(self.last, |event| event.id);
        Ok(events)
    }

    /// The events since the last call.
    pub fn news(&mut self) -> Result<Vec<Event>> {
        self.newest(u32::MAX)
    }
}

pub fn describe(event: &Event) -> String {
    format!("{}  {:<8}  {}", event.time, event.level, event.message)
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    if args.follow && context.json() {
        return Err(
            Error::usage("--follow has no end, so it cannot be one JSON document")
                .hint("ask again with --after and the last id"),
        );
    }

    let mut tail = Tail {
        owner: context.owner()?,
        last: args.after,
    };
    let events = tail.newest(args.limit)?;
    context.report(&json!({ "events": events }), || {
        events.iter().map(describe).collect()
    });
    if !args.follow {
        return Ok(Exit::Done);
    }

    context.until_signal(|| {
        output::lines(tail.news()?.iter().map(describe));
        output::written()
    })
}
