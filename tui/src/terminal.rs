//! Takes over the terminal, and gives it back however the console ends.

use std::io::{self, IsTerminal, Stdout};
use std::mem::ManuallyDrop;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crossterm::event::{self, Event};
use crossterm::terminal::{self, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute};
use ratatui::Frame;
use ratatui::backend::CrosstermBackend;

static TAKEN: AtomicBool = AtomicBool::new(false);

/// Ratatui's own clean-up prints its errors, and printing panics after a hang-up.
pub struct Terminal(ManuallyDrop<ratatui::Terminal<CrosstermBackend<Stdout>>>);

pub fn has_hung_up() -> bool {
    !io::stdout().is_terminal()
}

fn restore() {
    if TAKEN.swap(false, SeqCst) {
        let _ = terminal::disable_raw_mode();
        let _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
    }
}

fn restore_on_panic() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            restore();
            report(panic);
        }));
    });
}

fn listen(deliver: impl Fn(io::Result<Event>)) {
    while TAKEN.load(SeqCst) {
        match event::poll(Duration::from_millis(50)) {
            Ok(true) => deliver(event::read()),
            Ok(false) => {}
            Err(error) => return deliver(Err(error)),
        }
    }
}

impl Terminal {
    pub fn open(deliver: impl Fn(io::Result<Event>) + Send + 'static) -> io::Result<Terminal> {
        restore_on_panic();
        let screen = ratatui::Terminal::new(CrosstermBackend::new(io::stdout()))?;
        let taken = Terminal(ManuallyDrop::new(screen));

        TAKEN.store(true, SeqCst);
        terminal::enable_raw_mode()?;
        execute!(
            io::stdout(),
            EnterAlternateScreen,
            terminal::Clear(terminal::ClearType::All)
        )?;

        // Never joined: crossterm does not return from reading a terminal that has hung up.
        std::thread::Builder::new()
            .name("keys".into())
            .spawn(|| listen(deliver))?;
        Ok(taken)
    }

    pub fn draw(&mut self, paint: impl FnOnce(&mut Frame)) -> io::Result<()> {
        if !TAKEN.load(SeqCst) {
            return Err(io::Error::other("another thread has crashed"));
        }
        if has_hung_up() {
            return Err(io::ErrorKind::BrokenPipe.into());
        }

        self.0.draw(paint)?;
        Ok(())
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        restore();
    }
}
