//! What one check has found.

use std::fmt::Display;

use common::Error;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Ok,
    /// It works, and could work better.
    Warning,
    Problem,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub node: Option<String>,
    pub level: Severity,
    pub message: String,
    /// What to do, unless all is well.
    pub hint: Option<String>,
}

impl Severity {
    pub fn word(self) -> &'static str {
        match self {
            Severity::Ok => "ok",
            Severity::Warning => "warning",
            Severity::Problem => "problem",
        }
    }
}

impl Finding {
    pub fn ok(check: &'static str, message: impl Display) -> Finding {
        Finding {
            check,
            node: None,
            level: Severity::Ok,
            message: message.to_string(),
            hint: None,
        }
    }

    pub fn warning(check: &'static str, message: impl Display, hint: impl Display) -> Finding {
        Finding {
            level: Severity::Warning,
            hint: Some(hint.to_string()),
            ..Finding::ok(check, message)
        }
    }

    pub fn problem(check: &'static str, message: impl Display, hint: impl Display) -> Finding {
        Finding {
            level: Severity::Problem,
            ..Finding::warning(check, message, hint)
        }
    }

    pub fn failure(check: &'static str, error: &Error) -> Finding {
        Finding::problem(
            check,
            error,
            error
                .hint
                .as_deref()
                .unwrap_or("mend that, and run this again"),
        )
    }

    pub(super) fn on(self, node: &str) -> Finding {
        Finding {
            node: Some(node.to_owned()),
            ..self
        }
    }
}
