//! The words for how things stand.

use serde::{Deserialize, Serialize};

/// Defines an ordered set of words, each spelled once for JSON and for people.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub enum $name {
            $($(#[$meta])* #[serde(rename = $word)] $variant,)*
        }

        impl $name {
            pub const ALL: &[$name] = &[$($name::$variant),*];

            pub fn word(self) -> &'static str {
                match self {
                    $($name::$variant => $word,)*
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.word())
            }
        }
    };
}

words! {
    /// Of a replica or a node, best first.
    State {
        Healthy = "healthy",
        #[default]
        Unproven = "unproven",
        Unreachable = "unreachable",
        Suspect = "suspect",
        Repairing = "repairing",
        Failed = "failed",
    }
}

words! {
    /// Best first.
    ArchiveState {
        /// All its wanted replicas are healthy.
        Safe = "safe",
        Degraded = "degraded",
        /// Some volume cannot be rebuilt from healthy replicas.
        #[default]
        AtRisk = "at-risk",
        /// Every way was tried.
        Lost = "lost",
    }
}

words! {
    /// Of a whole fleet, best first.
    Standing {
        Proven = "proven",
        #[default]
        Incomplete = "incomplete",
        Damaged = "damaged",
    }
}

words! {
    /// Of an incident.
    Outcome {
        #[default]
        Running = "running",
        Resolved = "resolved",
        /// It will be tried again.
        Unresolved = "unresolved",
    }
}

words! {
    /// Of an event.
    Level {
        #[default]
        Info = "info",
        Warning = "warning",
        Critical = "critical",
    }
}
