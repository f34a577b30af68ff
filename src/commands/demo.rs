use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cluster::{Doing, Error, Result};
use serde_json::json;
use tui::Ending;

use super::events::{Tail, describe};
use crate::context::Context;
use crate::demo::{Fleet, Narrator, Restored};
use crate::feed::{CatalogFeed, has_terminal};
use crate::output::{self, Exit, size};

/// Run six nodes on loopback, break three, and watch the data survive
#[derive(clap::Args)]
#[command(after_help = "Example:\n  holdfast demo ~/video.mp4 --headless")]
pub struct Args {
    /// The file to store [default: this program]
    path: Option<PathBuf>,
    /// Print the events in place of the console
    #[arg(long)]
    headless: bool,
}

struct Printer {
    tail: Mutex<Tail>,
    json: bool,
}

impl Printer {
    fn print(&self, text: &str) {
        if self.json {
            output::remark("demo", text)
        } else {
            output::line(text)
        }
    }
}

impl Narrator for Printer {
    fn say(&self, text: &str) {
        self.go_on();
        self.print(&format!("== {text}"));
    }

    fn go_on(&self) -> bool {
        let news = self.tail.lock().ok().and_then(|mut tail| tail.news().ok());
        for event in news.unwrap_or_default() {
            self.print(&describe(&event));
        }
        true
    }
}

#[derive(Default)]
struct Captions {
    text: Mutex<Option<String>>,
    closed: AtomicBool,
}

impl Narrator for Captions {
    fn say(&self, text: &str) {
        if let Ok(mut caption) = self.text.lock() {
            *caption = Some(text.to_owned());
        }
    }

    fn go_on(&self) -> bool {
        !self.closed.load(Relaxed)
    }

    fn is_watched(&self) -> bool {
        true
    }
}

/// Plays the story behind the console. An operator who quits early skips the rest of it.
fn with_console(fleet: &Fleet) -> Result<()> {
    let captions = Captions::default();
    std::thread::scope(|scope| {
        let story = scope.spawn(|| fleet.play(&captions));
        let caption = || captions.text.lock().ok().and_then(|text| text.clone());
        let feed = CatalogFeed {
            owner: &fleet.owner,
            finished: &|| story.is_finished(),
            caption: &caption,
        };
        let ending = feed.show();

        captions.closed.store(true, Relaxed);
        if !matches!(ending, Ok(Ending::Quit | Ending::Finished)) {
            fleet.owner.stop();
        }
        let played = story
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic));

        match ending? {
            Ending::Interrupted => Err(Error::interrupted()),
            Ending::Quit | Ending::Finished => played,
        }
    })
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let path = match args.path {
        Some(path) => path,
        None => std::env::current_exe().doing(|| "find this program")?,
    };
    let console = !args.headless && !context.json() && has_terminal();
    if has_terminal() {
        context.stop_on_hang_up();
    }

    let fleet = Fleet::start(context, path)?;
    if console {
        with_console(&fleet)?;
    }
    let printer = Printer {
        tail: Mutex::new(Tail::from_now(fleet.owner.clone())?),
        json: context.json(),
    };
    if !console {
        fleet.play(&printer)?;
    }

    printer.say("Restoring every archive, and comparing it with the original.");
    let restored = fleet.restore_all()?;

    let report = json!({ "archives": restored, "events": fleet.owner.events(0, 1000)? });
    context.report(&report, || restored.iter().map(describe_restored).collect());

    let all_match = restored.iter().all(|archive| archive.identical);
    Ok(if all_match { Exit::Done } else { Exit::Damage })
}

fn describe_restored(archive: &Restored) -> String {
    let verdict = if archive.identical {
        "all bytes match"
    } else {
        "THE BYTES DIFFER"
    };
    format!("{}: {}, {verdict}", archive.name, size(archive.bytes))
}
