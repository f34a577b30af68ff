//! A progress bar on standard error, if that is a terminal.

use std::sync::Mutex;

use cluster::Observer;
use indicatif::{ProgressBar, ProgressStyle};
use snapshot::{Progress, Stage};

use crate::output;

pub struct Bar {
    bar: ProgressBar,
    showing: Mutex<Shown>,
}

/// The bar starts anew when any of this changes.
#[derive(Default, PartialEq)]
struct Shown {
    step: Stage,
    pass: u32,
    total: u64,
}

impl Bar {
    fn restart(&self, progress: &Progress) {
        self.bar.set_style(style(progress));
        self.bar.reset();
        self.bar.set_length(progress.total);
        self.bar.set_message("");
        self.bar.set_prefix(progress.step.to_string());
    }
}

impl Default for Bar {
    fn default() -> Bar {
        Bar {
            bar: ProgressBar::no_length(),
            showing: Mutex::default(),
        }
    }
}

fn style(progress: &Progress) -> ProgressStyle {
    let template = match (progress.total, &progress.step) {
        (_, Stage::Audit) => "{prefix:>10} [{bar:30}] {pos}/{len} replicas",
        (0, Stage::Read) => "{prefix:>10} {bytes}",
        (0, _) => "{prefix:>10} …",
        _ => "{prefix:>10} [{bar:24}] {bytes}/{total_bytes}, {eta} left {wide_msg}",
    };

    ProgressStyle::with_template(template)
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ")
}

impl Observer for Bar {
    fn progress(&self, progress: &Progress) {
        let Ok(mut showing) = self.showing.lock() else {
            return;
        };
        if self.bar.is_hidden() {
            return;
        }

        let shown = Shown {
            step: progress.step.clone(),
            pass: progress.pass,
            total: progress.total,
        };
        if *showing != shown {
            *showing = shown;
            self.restart(progress);
        }

        if progress.pass > 0 {
            self.bar.set_message(format!(
                "pass {}, {} votes, {} corrections",
                progress.pass, progress.votes, progress.corrections
            ));
        }
        self.bar.set_position(progress.done);
    }

    fn warn(&self, message: &str) {
        self.bar.suspend(|| output::warn(message));
    }

    fn note(&self, message: &str) {
        self.bar.suspend(|| output::remark("note", message));
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
