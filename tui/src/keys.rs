//! What each key does.

use crossterm::event::{KeyCode, KeyEvent, KeyEventKind, KeyModifiers};

use crate::app::{App, Detail, Mode};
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
    use KeyCode::*;
    let tab = app.tab as usize;
    match code {
        Char('q') => return Some(Effect::End(Ending::Quit)),
        Char('?') => app.mode = Mode::Help,
        Up | Char('k') => step(app, -1),
        Down | Char('j') => step(app, 1),
        PageUp => step(app, -PAGE),
        PageDown => step(app, PAGE),
        Home | Char('g') => step(app, isize::MIN),
        End | Char('G') => step(app, isize::MAX),
        Left | Right | Char('h' | 'l') if app.detail.is_some() && tab == 0 => {
            app.detail.as_mut()?.on_replicas ^= true;
        }
        Tab | Right | Char('l') => turn_to(app, tab + 1),
        BackTab | Left | Char('h') => turn_to(app, tab + app.lists.len() - 1),
        Char(digit @ '1'..='5') => turn_to(app, digit as usize - '1' as usize),
        Enter => open(app),
        Esc if app.detail.is_some() => app.detail = None,
        Esc if !app.list().filter.is_empty() => app.arrange(|list| list.filter.clear()),
        Esc => app.select(None),
        Char('/') => (app.detail, app.mode) = (None, Mode::Filter),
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
    (app.tab, app.detail) = (Tab::ALL[tab % Tab::ALL.len()], None);
}

fn step(app: &mut App, rows: isize) {
    match &app.detail {
        Some(detail) if detail.on_replicas => detail.replicas.by(rows),
        Some(detail) => detail.failures.by(rows),
        None => {
            let first = rows.saturating_sub(1).max(0) as usize;
            app.select(Some(
                app.list()
                    .selected
                    .map_or(first, |row| row.saturating_add_signed(rows)),
            ));
        }
    }
}

/// An incident or an event leads to the node that it concerns, or else to the archive.
fn open(app: &mut App) {
    step(app, 0);
    let (Some(item), snapshot) = (app.list().item(), &app.model.snapshot) else {
        return;
    };
    let find = |node: Option<&String>, archive: Option<&String>| {
        let node = snapshot.nodes.iter().position(|it| Some(&it.name) == node);
        let archive = snapshot
            .archives
            .iter()
            .position(|it| Some(&it.name) == archive);
        node.map(|at| (Tab::Nodes, at))
            .or(archive.map(|at| (Tab::Archives, at)))
    };
    let target = match app.tab {
        Tab::Nodes | Tab::Archives => Some((app.tab, item)),
        Tab::Incidents => find(
            snapshot.incidents[item].node.as_ref(),
            Some(&snapshot.incidents[item].archive),
        ),
        Tab::Events => find(
            snapshot.events[item].node.as_ref(),
            snapshot.events[item].archive.as_ref(),
        ),
        Tab::Auditors => None,
    };
    let Some((tab, item)) = target else { return };
    app.tab = tab;
    if !app.list().rows.contains(&item) {
        app.arrange(|list| list.filter.clear());
    }
    app.select(app.list().rows.iter().position(|&row| row == item));
    app.detail = Some(Detail {
        on_replicas: tab == Tab::Archives,
        ..Detail::default()
    });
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
