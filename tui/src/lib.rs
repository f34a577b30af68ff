//! The console. It draws a snapshot, and knows no actor and no socket.

mod app;
mod feed;
mod keys;
mod list;
mod model;
mod orders;
mod pump;
mod render;
mod rows;
mod terminal;
#[cfg(test)]
mod tests;
mod text;
mod theme;
mod verdict;

use std::io;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use app::App;
use crossterm::event::Event;
pub use feed::{Ending, Feed};
use keys::Effect;
use pump::{Message, Moment, Pump};
use snapshot::Time;
use terminal::Terminal;

/// The longest that a signal, a hang-up or a new caption goes unnoticed.
const TICK: Duration = Duration::from_millis(100);

/// Takes over the terminal until the operator quits or the feed is finished.
pub fn run(feed: &dyn Feed) -> io::Result<Ending> {
    // The terminal is given back before the scope waits for a feed that may be blocked.
    std::thread::scope(|scope| {
        let (sender, inbox) = channel();
        let pump = Pump::start(scope, feed, sender.clone());
        let mut terminal = Terminal::open(move |event| {
            let _ = sender.send(Message::Input(event));
        })?;

        match show(feed, &mut terminal, &pump, &inbox) {
            Err(_) if terminal::has_hung_up() => Ok(Ending::Interrupted),
            ending => ending,
        }
    })
}

fn show(
    feed: &dyn Feed,
    terminal: &mut Terminal,
    pump: &Pump,
    inbox: &Receiver<Message>,
) -> io::Result<Ending> {
    let plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let mut app = App {
        plain,
        ..App::default()
    };
    let mut asked = Moment::now();

    while !feed.is_finished() {
        app.tick(Time::now(), asked.elapsed());
        app.caption = feed.caption();
        terminal.draw(|frame| pump.want(render::draw(frame, &app)))?;

        let first = inbox.recv_timeout(TICK);
        for message in first.into_iter().chain(inbox.try_iter()) {
            match message {
                Message::Fetched(model, at) => {
                    asked = at;
                    app.show(*model);
                }
                Message::Failed(error) => app.failure = Some(error),
                Message::Answered(notice) => app.notify(notice),
                Message::Input(event) => {
                    if let Some(ending) = take_input(&mut app, event?, pump) {
                        return Ok(ending);
                    }
                }
            }
        }
    }
    Ok(Ending::Finished)
}

fn take_input(app: &mut App, event: Event, pump: &Pump) -> Option<Ending> {
    let Event::Key(key) = event else {
        return None;
    };

    match keys::press(app, key)? {
        Effect::End(ending) => Some(ending),
        Effect::Send(request) => {
            pump.send(request);
            None
        }
    }
}
