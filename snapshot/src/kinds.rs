//! The words for what happened, and for what is being done.
//!
//! They are stored in the catalog, which a later release may share, so a word that is not known here
//! is kept and shown as it is.

use serde::{Deserialize, Serialize};

/// Defines a set of words that is open to others.
macro_rules! open_words {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name {
            $(#[serde(rename = $word)] $variant,)*
            #[serde(untagged)]
            Other(String),
        }

        impl $name {
            pub fn word(&self) -> &str {
                match self {
                    $($name::$variant => $word,)*
                    $name::Other(word) => word,
                }
            }
        }

        /// No word yet.
        impl Default for $name {
            fn default() -> $name {
                $name::Other(String::new())
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.word())
            }
        }
    };
}

open_words! {
    EventKind {
        Acknowledged = "acknowledged",
        Certified = "certified",
        ChallengeFailed = "challenge-failed",
        Condemned = "condemned",
        Damage = "damage",
        Displaced = "displaced",
        Drill = "drill",
        Forged = "forged",
        HeldUp = "held-up",
        Imported = "imported",
        Incomplete = "incomplete",
        Lost = "lost",
        MergeFailed = "merge-failed",
        MergeStarted = "merge-started",
        Merged = "merged",
        Moved = "moved",
        NodeAdded = "node-added",
        NodeDraining = "node-draining",
        NodeMoved = "node-moved",
        NodeRemoved = "node-removed",
        Reachable = "reachable",
        Removed = "removed",
        RemovedElsewhere = "removed-elsewhere",
        RepairFailed = "repair-failed",
        RepairStarted = "repair-started",
        Repaired = "repaired",
        RescueOrdered = "rescue-ordered",
        Restarted = "restarted",
        Retrieved = "retrieved",
        Scrubbed = "scrubbed",
        Started = "started",
        Stored = "stored",
        Unreachable = "unreachable",
        Unreadable = "unreadable",
        WrittenOff = "written-off",
    }
}

open_words! {
    /// What an incident is to do.
    TaskKind {
        Replace = "replace",
        Mend = "mend",
        Refill = "refill",
        Merge = "merge",
    }
}

open_words! {
    /// A stretch of a job whose progress is shown.
    Stage {
        Audit = "audit",
        Certify = "certify",
        Compare = "compare",
        Decode = "decode",
        Download = "download",
        Extract = "extract",
        Locate = "locate",
        Patch = "patch",
        Precompute = "precompute",
        Prove = "prove",
        Read = "read",
        Rescue = "rescue",
        Scrub = "scrub",
        Spread = "spread",
        Upload = "upload",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_of_a_later_release_is_kept_as_it_is() {
        let stored = r#"["held-up","shuffled"]"#;
        let kinds: Vec<EventKind> = serde_json::from_str(stored).unwrap();

        assert_eq!(
            kinds,
            [EventKind::HeldUp, EventKind::Other("shuffled".into())]
        );
        assert_eq!(serde_json::to_string(&kinds).unwrap(), stored);
    }
}
