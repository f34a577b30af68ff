//! Reads the same blocks' worth from several replicas at once, each over its own link.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use common::{Job, Result};
use decide::Located;
use decide::swarm::{Errand, Swarm};
use tokio::sync::mpsc::{Sender, UnboundedSender, channel, unbounded_channel};
use tokio::task::JoinSet;
use wire::Target;

use crate::fleet::{Fleet, NodeResult, Parcel, Remote};

/// Parcels that may be on their way or wait for their turn, of 1 MiB each.
const WINDOW: usize = 64;

/// How often a link that is idle looks for something to take over.
const TICK: Duration = Duration::from_millis(25);

pub(crate) struct Swarming<'a> {
    pub(crate) fleet: &'a Fleet,
    pub(crate) job: Job<'a>,
    pub(crate) from: &'a [&'a Located],
    /// Only patches numbered below this apply.
    pub(crate) patches: u32,
    /// How many of them must give each parcel.
    pub(crate) needed: usize,
}

/// What has come from the replica at this place in the list.
pub(crate) struct Arrival {
    pub(crate) from: usize,
    pub(crate) parcel: NodeResult<Parcel>,
}

struct Report {
    arrival: Arrival,
    number: usize,
    asked: Duration,
}

struct Dealer {
    swarm: Swarm,
    links: Vec<Link>,
    ranges: Vec<Range<u64>>,
    patches: u32,
    began: Instant,
}

#[derive(Clone)]
struct Link {
    remote: Arc<Remote>,
    target: Target,
}

impl Swarming<'_> {
    /// Gives `take` the parcels of `ranges` in order, and each node's trouble as it comes. It ends early if `take`
    /// wants no more, or too few nodes are left.
    pub(crate) fn run(
        &self,
        ranges: Vec<Range<u64>>,
        mut take: impl FnMut(Arrival) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        // Under a limit, no more than a second's worth is asked for ahead.
        let allowed = self
            .job
            .rate()
            .map_or(WINDOW, |rate| WINDOW.min(rate as usize >> 20));
        let link = |located: &&Located| Link {
            remote: self.fleet.remote(&located.node),
            target: located.target(),
        };
        let dealer = Dealer {
            swarm: Swarm::new(
                self.from.len(),
                ranges.len(),
                self.needed,
                allowed.div_ceil(self.needed).max(1),
            ),
            links: self.from.iter().map(link).collect(),
            ranges,
            patches: self.patches,
            began: Instant::now(),
        };

        let (sender, mut in_order) = channel(2);
        let _dealing = self.fleet.spawn(dealer.deal(sender));

        while let Some(arrivals) = in_order.blocking_recv() {
            for arrival in arrivals {
                self.job.pace(
                    arrival
                        .parcel
                        .as_ref()
                        .map_or(0, |parcel| parcel.bytes.len()),
                )?;
                if take(arrival)?.is_break() {
                    return Ok(());
                }
            }
        }
        self.job.shutdown.check()
    }
}

impl Dealer {
    /// The requests that are still under way end with it.
    async fn deal(mut self, in_order: Sender<Vec<Arrival>>) {
        let (reporter, mut reports) = unbounded_channel();
        let mut requests = JoinSet::new();
        let mut waiting: BTreeMap<usize, Vec<Arrival>> = BTreeMap::new();

        while !self.swarm.is_done() && !self.swarm.is_stuck() {
            while let Some(errand) = self.swarm.next_errand(self.began.elapsed()) {
                requests.spawn(self.request(errand, reporter.clone()));
            }
            while requests.try_join_next().is_some() {}

            let complete = self.swarm.complete();
            tokio::select! {
                Ok(permit) = in_order.reserve(), if complete.is_some() => {
                    permit.send(complete.and_then(|number| waiting.remove(&number)).unwrap_or_default());
                    self.swarm.advance();
                }
                Some(Report { arrival, number, asked }) = reports.recv() => {
                    if arrival.parcel.is_err() {
                        self.swarm.failed(arrival.from);
                        let _ = in_order.send(vec![arrival]).await;
                    } else if self.swarm.arrived(arrival.from, number, asked, self.began.elapsed()) {
                        waiting.entry(number).or_default().push(arrival);
                    }
                }
                () = tokio::time::sleep(TICK) => {}
            }
        }
    }

    fn request(
        &self,
        Errand {
            link: from,
            parcels,
        }: Errand,
        reporter: UnboundedSender<Report>,
    ) -> impl Future<Output = ()> + use<> {
        let Link { remote, target } = self.links[from].clone();
        let ranges = self.ranges[parcels.clone()].to_vec();
        let patches = self.patches;
        let asked = self.began.elapsed();

        // Nobody may be left to tell.
        let report = move |number, parcel| {
            drop(reporter.send(Report {
                arrival: Arrival { from, parcel },
                number,
                asked,
            }))
        };
        async move {
            let mut reading = match remote.read(target, ranges, patches).await {
                Ok(reading) => reading,
                Err(error) => return report(parcels.start, Err(error)),
            };
            for number in parcels {
                match reading.next().await {
                    Ok(Some(parcel)) => report(number, Ok(parcel)),
                    Ok(None) => return,
                    Err(error) => return report(number, Err(error)),
                }
            }
        }
    }
}
