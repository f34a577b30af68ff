//! Wald's sequential probability ratio test on a replica's failure rate ε.

/// How a round ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Certify,
    Condemn,
}

/// The test of ε₁ = min(limit, ½) against ε₀ = ε₁/50.
///
/// A replica with ε ≥ ε₁ is certified with probability at most λ in a round, and one with
/// ε ≤ ε₀ is condemned with probability at most α.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Wald {
    pub bad_rate: f64,
    pub good_rate: f64,
    /// The score at or below which a round certifies: ln λ.
    pub lower: f64,
    /// The score at or above which a round condemns: ln(1/α).
    pub upper: f64,
}

impl Wald {
    /// The default for both λ and α.
    pub const DEFAULT_RISK: f64 = 1e-6;

    pub fn new(limit: f64, lambda: f64, alpha: f64) -> Wald {
        let bad_rate = limit.min(0.5);
        Wald {
            bad_rate,
            good_rate: bad_rate / 50.0,
            lower: lambda.ln(),
            upper: -alpha.ln(),
        }
    }

    /// What a passed challenge adds to the score.
    pub fn pass_step(&self) -> f64 {
        (-self.bad_rate).ln_1p() - (-self.good_rate).ln_1p()
    }

    /// What a failed challenge adds to the score.
    pub fn failure_step(&self) -> f64 {
        (self.bad_rate / self.good_rate).ln()
    }

    #[must_use]
    pub fn decide(&self, score: f64) -> Option<Decision> {
        if score <= self.lower {
            Some(Decision::Certify)
        } else if score >= self.upper {
            Some(Decision::Condemn)
        } else {
            None
        }
    }

    /// Straight passes that take `score` to a certificate.
    pub fn passes_to_certify(&self, score: f64) -> u32 {
        ((self.lower - score) / self.pass_step()).ceil().max(0.0) as u32
    }
}
