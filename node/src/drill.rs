//! Misbehaviour on request, so that an operator can rehearse an incident.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use por::{Answer, Challenge, Key, Seed, Stream};
use serde::Serialize;
use wire::{Denial, Reason};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Answers this share of challenges wrongly.
    Lie(f64),
    /// Answers this share of block sets from a nearest wrong codeword.
    Forge(f64),
    /// Refuses this share of challenges.
    Refuse(f64),
    /// Never answers a challenge that it would otherwise lie about or refuse.
    Stall,
    /// Refuses every read of blocks.
    NoDownload,
    /// Answers challenges this late.
    Delay(Duration),
}

fn parse_share(name: &str, value: &str) -> Result<f64, String> {
    match value.trim().parse() {
        Ok(share) if (0.0..=1.0).contains(&share) => Ok(share),
        _ => Err(format!(
            "{name} takes a share from 0 to 1, as in {name}=0.2"
        )),
    }
}

impl FromStr for Fault {
    type Err = String;

    fn from_str(text: &str) -> Result<Fault, String> {
        let (name, value) = text.split_once('=').unwrap_or((text, ""));
        match name.trim() {
            "lie" => parse_share(name, value).map(Fault::Lie),
            "forge" => parse_share(name, value).map(Fault::Forge),
            "refuse" => parse_share(name, value).map(Fault::Refuse),
            "stall" if value.is_empty() => Ok(Fault::Stall),
            "no-download" if value.is_empty() => Ok(Fault::NoDownload),
            "delay" => humantime::parse_duration(value)
                .map(Fault::Delay)
                .map_err(|_| "delay takes a duration, as in delay=300ms".into()),
            _ => Err(
                "the faults are lie=SHARE, forge=SHARE, refuse=SHARE, stall, no-download \
                 and delay=TIME"
                    .into(),
            ),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Fault::Lie(share) => write!(f, "lie={share}"),
            Fault::Forge(share) => write!(f, "forge={share}"),
            Fault::Refuse(share) => write!(f, "refuse={share}"),
            Fault::Stall => f.write_str("stall"),
            Fault::NoDownload => f.write_str("no-download"),
            Fault::Delay(delay) => write!(f, "delay={}", humantime::format_duration(*delay)),
        }
    }
}

/// The faults in force. Which challenges they hit follows from the node's key, so it is always
/// the same ones.
pub(crate) struct Drill {
    faults: Vec<Fault>,
    key: Key,
}

impl Drill {
    pub(crate) fn new(node_key: &Key, faults: Vec<Fault>) -> Drill {
        for fault in &faults {
            tracing::warn!("DRILL: this node misbehaves on purpose ({fault}); do not rely on it");
        }

        Drill {
            faults,
            key: node_key.derive("drills", &[]),
        }
    }

    pub(crate) fn refuses_downloads(&self) -> bool {
        self.faults.contains(&Fault::NoDownload)
    }

    /// A seed, if `subject` is among the `share` that the fault `name` hits.
    fn hits(&self, name: &str, subject: &impl Serialize, share: f64) -> Option<Seed> {
        let message = wire::encode(&(name, subject), 0);
        let hash = self.key.hasher().update(&message).finalize();

        let mut stream = Stream::new(&Seed(hash.into()));
        (stream.unit() < share).then(|| stream.seed())
    }

    /// Turns an honest answer into what the faults call for; `None` is silence.
    pub(crate) async fn apply(
        &self,
        challenge: &Challenge,
        mut answer: Answer,
    ) -> Option<Result<Answer, Denial>> {
        let mut lied = false;
        let mut refused = false;

        for fault in &self.faults {
            match *fault {
                Fault::Lie(share) => {
                    if let Some(seed) = self.hits("lie", challenge, share) {
                        Stream::new(&seed).fill(&mut answer);
                        lied = true;
                    }
                }
                Fault::Forge(share) => {
                    if let Some(seed) = self.hits("forge", &challenge.basis, share) {
                        por::forge(challenge, &seed, &mut answer);
                    }
                }
                Fault::Refuse(share) => refused |= self.hits("refuse", challenge, share).is_some(),
                Fault::Delay(delay) => tokio::time::sleep(delay).await,
                Fault::Stall | Fault::NoDownload => {}
            }
        }

        if (lied || refused) && self.faults.contains(&Fault::Stall) {
            None
        } else if refused {
            Some(Err(Reason::Refused.into()))
        } else {
            Some(Ok(answer))
        }
    }
}
