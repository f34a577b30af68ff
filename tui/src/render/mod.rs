//! One frame, drawn from the console's state. Each panel has a file.

mod archives;
mod auditors;
mod chart;
mod events;
mod footer;
mod gauge;
mod header;
mod incidents;
mod node;
mod nodes;
mod overlay;
mod pane;
mod replicas;
mod table;

use pane::Pane;
use ratatui::Frame;
use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::{Color, Modifier};

use crate::app::App;
use crate::list::Tab;
use crate::pump::Wanted;

/// Draws, and says which history it could show.
pub fn draw(frame: &mut Frame, app: &App) -> Wanted {
    let area = frame.area();
    let mut screen = Pane::new(frame.buffer_mut(), area);
    header::draw(&mut screen, app);
    footer::draw(&mut screen, app);

    let below_header = screen.area;
    let wanted = if app.loaded {
        body(&mut screen, app)
    } else {
        Wanted::new()
    };

    let buffer = frame.buffer_mut();
    if app.is_stale() {
        grey_out(buffer, below_header);
    }
    overlay::draw(buffer, below_header, app);
    if app.plain {
        remove_color(buffer);
    }
    wanted
}

fn grey_out(buffer: &mut Buffer, area: Rect) {
    for position in area.positions() {
        let cell = buffer[position].set_fg(Color::Reset);
        cell.modifier = (cell.modifier - Modifier::BOLD) | Modifier::DIM;
    }
}

/// Under NO_COLOR crossterm turns each change of colour into a reset, which ends bold and reverse
/// too; so there must be none.
fn remove_color(buffer: &mut Buffer) {
    for cell in &mut buffer.content {
        cell.set_fg(Color::Reset);
    }
}

fn body(pane: &mut Pane, app: &App) -> Wanted {
    let snapshot = &app.model.snapshot;
    let page = app.detail.as_ref().zip(app.list().item());

    match (app.tab, page) {
        (Tab::Nodes, Some((detail, item))) => {
            return node::draw(pane, app, &snapshot.nodes[item], detail);
        }
        (Tab::Nodes, None) => return overview(pane, app),
        (Tab::Archives, Some((detail, item))) => {
            archives::detail(pane, app, &snapshot.archives[item], &detail.replicas)
        }
        (Tab::Archives, None) => archives::draw(pane, app),
        (Tab::Incidents, _) => incidents::draw(pane, app),
        (Tab::Events, _) => events::draw(pane, app),
        (Tab::Auditors, _) => auditors::draw(pane, app),
    }
    Wanted::new()
}

/// The first screen must do without keys, so it has a little of everything that there is room for.
fn overview(pane: &mut Pane, app: &App) -> Wanted {
    let snapshot = &app.model.snapshot;
    if snapshot.nodes.is_empty() {
        nodes::welcome(pane);
        return Wanted::new();
    }

    let height = pane.height();
    let running = incidents::summary_height(app, height / 3);
    let least_events = if height >= 16 { height / 5 } else { 0 };
    let rows = (app.list().rows.len().max(1) + 1).min(height - running - least_events);
    let wanted = nodes::draw(&mut pane.top(rows), app);

    let archives = snapshot.archives.len().min(8) + 3;
    if !snapshot.archives.is_empty() && pane.height() >= running + archives + 10 {
        pane.skip(1);
        archives::summary(&mut pane.top(archives - 1), app);
    }

    if running > 0 {
        pane.skip(usize::from(pane.height() > running + 8));
        incidents::summary(&mut pane.top(running), app);
    }

    pane.skip(usize::from(pane.height() > 7));
    events::summary(pane, app);
    wanted
}
