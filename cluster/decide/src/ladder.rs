//! The order in which the ways of getting a volume back are tried (BJO 3.3.2). A restore and an
//! incident climb the same ladder.

use serde::Serialize;

/// Cheapest first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rung {
    /// Downloads, and mends what is within the tolerated damage.
    Read,
    /// Decodes whatever the damage.
    Decode,
    /// Rebuilds blocks from answers to challenges.
    Extract,
}

/// How one rung went. If no way is left, that is an error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Climbed {
    /// The volume's hash matches.
    Whole(Method),
    Lacking,
    /// The climb begins anew: after a wait, or with another volume that holds the same bytes.
    Again,
}

/// The hardest work that it took to get a volume back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// One replica was read, and it was right.
    #[default]
    Download,
    /// What was read was mended with the outer code, or pooled.
    Decode,
    /// Blocks were rebuilt from challenges.
    Extract,
}

impl Rung {
    pub const FIRST: Rung = Rung::Read;
    pub const ALL: [Rung; 3] = [Rung::Read, Rung::Decode, Rung::Extract];

    /// The rung to try once this one has been `climbed`, if any is.
    pub fn after(self, climbed: Climbed) -> Option<Rung> {
        match (climbed, self) {
            (Climbed::Whole(_), _) | (Climbed::Lacking, Rung::Extract) => None,
            (Climbed::Again, _) => Some(Rung::FIRST),
            (Climbed::Lacking, Rung::Read) => Some(Rung::Decode),
            (Climbed::Lacking, Rung::Decode) => Some(Rung::Extract),
        }
    }
}

impl Method {
    /// The rung that it is the work of.
    pub fn rung(self) -> Rung {
        match self {
            Method::Download => Rung::Read,
            Method::Decode => Rung::Decode,
            Method::Extract => Rung::Extract,
        }
    }

    pub fn word(self) -> &'static str {
        match self {
            Method::Download => "download",
            Method::Decode => "decode",
            Method::Extract => "extract",
        }
    }

    /// Completes "by …".
    pub fn noun(self) -> &'static str {
        match self {
            Method::Download => "download",
            Method::Decode => "decoding",
            Method::Extract => "extraction",
        }
    }
}

impl std::str::FromStr for Method {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Method, &'static str> {
        let mut all = [Method::Download, Method::Decode, Method::Extract].into_iter();
        all.find(|method| method.word() == text.trim())
            .ok_or("choose download, decode or extract")
    }
}
