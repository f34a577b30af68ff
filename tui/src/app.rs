//! All that the console remembers between frames. It has no clock and no terminal.

use std::time::Duration;

use snapshot::Time;

use crate::list::{List, Scroll, Tab};
use crate::model::Model;
use crate::orders::{Notice, Request};
use crate::text;
use crate::verdict::{Answer, Verdict};

/// Data older than this is not shown as the present.
const STALE: Duration = Duration::from_secs(10);
const NOTICE: Duration = Duration::from_secs(8);

/// What takes the keys.
#[derive(Default)]
pub enum Mode {
    #[default]
    Browse,
    Filter,
    Help,
    Confirm(Request),
}

/// The list on a page that the keys scroll.
#[derive(Clone, Copy, PartialEq)]
pub enum Focus {
    Replicas,
    Failures,
}

/// The page of the selected node or archive.
pub struct Detail {
    pub replicas: Scroll,
    pub failures: Scroll,
    pub focus: Focus,
}

impl Detail {
    pub fn new(focus: Focus) -> Detail {
        Detail {
            replicas: Scroll::default(),
            failures: Scroll::default(),
            focus,
        }
    }

    pub fn switch_focus(&mut self) {
        self.focus = match self.focus {
            Focus::Replicas => Focus::Failures,
            Focus::Failures => Focus::Replicas,
        };
    }

    pub fn focused(&self) -> &Scroll {
        match self.focus {
            Focus::Replicas => &self.replicas,
            Focus::Failures => &self.failures,
        }
    }
}

#[derive(Default)]
pub struct App {
    pub model: Model,
    pub loaded: bool,
    /// Why the last fetch failed.
    pub failure: Option<String>,
    pub caption: Option<String>,
    pub now: Time,
    pub age: Duration,
    /// Without colour.
    pub plain: bool,
    pub tab: Tab,
    pub lists: [List; Tab::ALL.len()],
    pub detail: Option<Detail>,
    pub mode: Mode,
    pub notice: Option<(Notice, Time)>,
}

impl App {
    pub fn show(&mut self, model: Model) {
        self.model = model;
        self.loaded = true;
        self.failure = None;

        for tab in Tab::ALL {
            self.lists[tab as usize].refresh(tab, &self.model.snapshot);
        }
        if self.list().selected.is_none() {
            self.detail = None;
        }
    }

    /// `waited` is the time since the snapshot on show was asked for.
    pub fn tick(&mut self, now: Time, waited: Duration) {
        self.now = now;
        self.age = waited.max(now.since(self.model.snapshot.time));

        self.notice.take_if(|(_, since)| now.since(*since) > NOTICE);
    }

    pub fn notify(&mut self, notice: Notice) {
        self.notice = Some((notice, self.now));
    }

    pub fn list(&self) -> &List {
        &self.lists[self.tab as usize]
    }

    /// Changes the filter or the order of the list on show.
    pub fn arrange(&mut self, change: impl FnOnce(&mut List)) {
        let list = &mut self.lists[self.tab as usize];
        change(list);
        list.refresh(self.tab, &self.model.snapshot);
    }

    pub fn select(&mut self, row: Option<usize>) {
        self.lists[self.tab as usize].select(self.tab, &self.model.snapshot, row);
    }

    pub fn is_stale(&self) -> bool {
        !self.loaded || self.failure.is_some() || self.age > STALE
    }

    /// "Safe" takes fresh data and auditors that are at work.
    pub fn verdict(&self) -> Verdict {
        if !self.loaded {
            return Verdict::new(Answer::Unknown, "the catalog has not been read yet");
        }
        if self.is_stale() {
            let reason = format!("OLD DATA: all below is from {} ago", text::span(self.age));
            return Verdict::new(Answer::Unknown, reason);
        }

        let mut verdict = self.model.verdict.clone();
        if verdict.answer == Answer::Safe && self.model.neglect().is_some() {
            verdict.answer = Answer::Unwatched;
        }
        verdict
    }
}
