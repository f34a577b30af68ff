//! What each key does.

use crossterm::event::{KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use snapshot::Snapshot;

use crate::app::{App, Detail, Focus, Mode};
use crate::feed::Ending;
use crate::list::Tab;
use crate::orders::{self, Notice, Request, Verb};

const PAGE: isize = 10;

#[derive(Debug, PartialEq)]
pub enum Effect {
    End(Ending),
    Send(Request),
}

pub fn press(app: &mut App, key: KeyEvent) -> Option<Effect> {
    if key.modifiers == KeyModifiers::CONTROL && key.code == KeyCode::Char('c') {
        return Some(Effect::End(Ending::Interrupted));
    }

    let chord = key
        .modifiers
        .intersects(KeyModifiers::CONTROL | KeyModifiers::ALT);
    if chord || key.kind == KeyEventKind::Release {
        return None;
    }

    app.notice = None;
    match (std::mem::take(&mut app.mode), key.code) {
        (Mode::Browse, code) => return browse(app, code),
        (Mode::Filter, code) => filter(app, code),
        (Mode::Confirm(request), KeyCode::Char('y' | 'Y')) => return Some(Effect::Send(request)),
        (Mode::Confirm(_), _) => app.notify(Notice::plain("Nothing was ordered.")),
        (Mode::Help, _) => {}
    }
    None
}

fn filter(app: &mut App, code: KeyCode) {
    match code {
        KeyCode::Enter => return,
        KeyCode::Esc => return app.arrange(|list| list.filter.clear()),
        KeyCode::Backspace => app.arrange(|list| _ = list.filter.pop()),
        KeyCode::Char(c) => app.arrange(|list| list.filter.push(c)),
        KeyCode::Up => step(app, -1),
        KeyCode::Down => step(app, 1),
        _ => {}
    }

    app.mode = Mode::Filter;
}

fn browse(app: &mut App, code: KeyCode) -> Option<Effect> {
    use KeyCode::{BackTab, Char, Down, End, Enter, Esc, Home, Left, PageDown, PageUp, Right, Up};

    let tab = app.tab as usize;
    let on_node_page = app.tab == Tab::Nodes && app.detail.is_some();

    match code {
        Char('q') => return Some(Effect::End(Ending::Quit)),
        Char('?') => app.mode = Mode::Help,
        Up | Char('k') => step(app, -1),
        Down | Char('j') => step(app, 1),
        PageUp => step(app, -PAGE),
        PageDown => step(app, PAGE),
        Home | Char('g') => step(app, isize::MIN),
        End | Char('G') => step(app, isize::MAX),
        Left | Right | Char('h' | 'l') if on_node_page => app.detail.as_mut()?.switch_focus(),
        KeyCode::Tab | Right | Char('l') => turn_to(app, tab + 1),
        BackTab | Left | Char('h') => turn_to(app, tab + app.lists.len() - 1),
        Char(digit @ '1'..='5') => turn_to(app, digit as usize - '1' as usize),
        Enter => open(app),
        Esc if app.detail.is_some() => app.detail = None,
        Esc if !app.list().filter.is_empty() => app.arrange(|list| list.filter.clear()),
        Esc => app.select(None),
        Char('/') => {
            app.detail = None;
            app.mode = Mode::Filter;
        }
        Char('s') if app.detail.is_none() => app.arrange(|list| list.sort += 1),
        Char('a') => return order(app, Verb::Audit),
        Char('r') => return order(app, Verb::Repair),
        Char('d') => return order(app, Verb::Drain),
        Char('x') => return order(app, Verb::Acknowledge),
        _ => {}
    }
    None
}

fn turn_to(app: &mut App, tab: usize) {
    app.tab = Tab::ALL[tab % Tab::ALL.len()];
    app.detail = None;
}

fn step(app: &mut App, rows: isize) {
    if let Some(detail) = &app.detail {
        return detail.focused().by(rows);
    }

    let row = match app.list().selected {
        Some(row) => row.saturating_add_signed(rows),
        None => rows.saturating_sub(1).max(0) as usize,
    };
    app.select(Some(row));
}

fn open(app: &mut App) {
    step(app, 0);
    let Some((tab, item)) = subject(app) else {
        return;
    };

    app.tab = tab;
    if !app.list().rows.contains(&item) {
        app.arrange(|list| list.filter.clear());
    }
    app.select(app.list().rows.iter().position(|&row| row == item));

    let focus = match tab {
        Tab::Archives => Focus::Replicas,
        _ => Focus::Failures,
    };
    app.detail = Some(Detail::new(focus));
}

/// The tab and the item whose page the selected row leads to.
fn subject(app: &App) -> Option<(Tab, usize)> {
    let item = app.list().item()?;
    let snapshot = &app.model.snapshot;

    match app.tab {
        Tab::Nodes | Tab::Archives => Some((app.tab, item)),
        Tab::Incidents => {
            let incident = &snapshot.incidents[item];
            find(snapshot, incident.node.as_ref(), Some(&incident.archive))
        }
        Tab::Events => {
            let event = &snapshot.events[item];
            find(snapshot, event.node.as_ref(), event.archive.as_ref())
        }
        Tab::Auditors => None,
    }
}

/// An incident or an event leads to the node that it concerns, or else to the archive.
fn find(
    snapshot: &Snapshot,
    node: Option<&String>,
    archive: Option<&String>,
) -> Option<(Tab, usize)> {
    if let Some(item) = snapshot.nodes.iter().position(|it| Some(&it.name) == node) {
        return Some((Tab::Nodes, item));
    }

    let item = snapshot
        .archives
        .iter()
        .position(|it| Some(&it.name) == archive)?;
    Some((Tab::Archives, item))
}

fn order(app: &mut App, verb: Verb) -> Option<Effect> {
    // The top row can change as the key goes down, so it is never taken for granted.
    let request = match app.list().item() {
        Some(item) => orders::request(verb, app.tab, item, &app.model),
        None => Err(Notice::warning("Select a row first, with ↓ or j.")),
    };

    match request {
        Ok(request) if request.question.is_none() => return Some(Effect::Send(request)),
        Ok(request) => app.mode = Mode::Confirm(request),
        Err(notice) => app.notify(notice),
    }
    None
}
