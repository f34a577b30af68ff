//! The console. It draws a snapshot, and knows no actor and no socket.

mod draw;

use std::io;
use std::time::Duration;

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use snapshot::{Order, Snapshot};

/// Where the console gets what it shows, and leaves what the operator asks for. Calls may block.
pub trait Feed: Sync {
    /// `history` says how many past rounds are wanted for the node of each name.
    fn snapshot(&self, history: &dyn Fn(&str) -> u32) -> Result<Snapshot, String>;
    fn order(&self, order: &Order) -> Result<(), String>;
    /// True when the console should close by itself.
    fn is_finished(&self) -> bool;

    /// A line of narration.
    fn caption(&self) -> Option<String> {
        None
    }
}

/// Why the console closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Quit,
    /// Ctrl-C.
    Interrupted,
    Finished,
}

/// Takes over the terminal until the operator quits or the feed is finished.
pub fn run(feed: &dyn Feed) -> io::Result<Ending> {
    let mut terminal = ratatui::try_init()?;
    let mut show = || {
        while !feed.is_finished() {
            let snapshot = feed.snapshot(&|_| 0).map_err(io::Error::other)?;
            terminal.draw(|frame| draw::draw(frame, &snapshot, feed.caption()))?;
            if event::poll(Duration::from_millis(200))?
                && let Event::Key(key) = event::read()?
            {
                match key.code {
                    KeyCode::Char('q') => return Ok(Ending::Quit),
                    KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => {
                        return Ok(Ending::Interrupted);
                    }
                    _ => {}
                }
            }
        }
        Ok(Ending::Finished)
    };
    let ending = show();
    ratatui::restore();
    ending
}
