//! The matrix of archives by node, and the page of one archive.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ratatui::style::Stylize;
use ratatui::text::Line;
use snapshot::{Archive, State};

use super::pane::Pane;
use super::replicas::{self, By};
use super::table::{Column, Table, widest};
use crate::app::App;
use crate::list::{List, Scroll, Tab};
use crate::model::Holding;
use crate::text::{count, size};
use crate::theme::{self, WARN, faint};

pub fn draw(pane: &mut Pane, app: &App) {
    let list = app.list();
    let rows = (list.rows.len().max(1) + 2).min(pane.height() * 3 / 5);
    matrix(&mut pane.top(rows), app, list);
    let Some(item) = list.item().or(list.rows.first().copied()) else {
        return;
    };
    let legend = State::ALL
        .iter()
        .flat_map(|&state| ["  ".into(), theme::state(state)]);
    pane.line(Line::from_iter(legend));
    pane.skip(1);
    detail(
        pane,
        app,
        &app.model.snapshot.archives[item],
        &Scroll::default(),
    );
}

pub fn summary(pane: &mut Pane, app: &App) {
    let list = &app.lists[Tab::Archives as usize];
    pane.rule("Archives", &filtered(list));
    matrix(pane, app, list);
}

fn filtered(list: &List) -> String {
    if list.filter.is_empty() {
        String::new()
    } else {
        format!("matching /{}", list.filter)
    }
}

fn cell(holding: Option<&Holding>) -> Line<'static> {
    let Some(holding) = holding else {
        return faint("·").into();
    };
    let (mark, color) = theme::mark(holding.worst.unwrap_or_default());
    let shares = Vec::from_iter(holding.shares.iter().map(u8::to_string));
    let text = match holding.replicas {
        _ if !shares.is_empty() => format!("{mark} #{}", shares.join(",")),
        1 => mark.to_string(),
        replicas => format!("{mark} ×{replicas}"),
    };
    text.fg(color).into()
}

fn matrix(pane: &mut Pane, app: &App, list: &List) {
    let (model, archives) = (&app.model, &app.model.snapshot.archives);
    let shown = &list.rows[list.window(pane.height().saturating_sub(1))];
    let name = widest(shown.iter().map(|&at| &archives[at].name), 7).min(pane.width() / 5) + 1;
    let kind = widest(shown.iter().map(|&at| &archives[at].kind), 8).min(14) + 1;
    let mut columns = vec![
        Column("archive", name, name, 0),
        Column("state", 10, 10, 0),
        Column("kind", kind, kind, 0),
        Column("size", 10, 10, 100),
    ];
    let mut ranks = BTreeMap::new();
    for &at in shown {
        // No more than this could have a column.
        for (node, worst) in model.holders(&archives[at].name).take(pane.width() / 6) {
            let rank = ranks.entry(node).or_insert((false, worst));
            *rank = (*rank).max((list.item() == Some(at), worst));
        }
    }
    let width = widest(ranks.keys().copied(), 5).min(if pane.width() < 100 { 7 } else { 12 }) + 1;
    let room = pane
        .width()
        .saturating_sub(name + kind + if pane.width() < 100 { 14 } else { 25 });
    let (mut nodes, all) = (Vec::from_iter(ranks.keys().copied()), ranks.len());
    if all * (width + 1) > room {
        // Those of the selected archive are kept, and then the worst.
        nodes.sort_by_cached_key(|node| Reverse(ranks[node]));
        nodes.truncate(room.saturating_sub(6) / (width + 1));
        nodes.sort();
    }
    columns.extend(nodes.iter().map(|node| Column(node, width, width, 0)));
    columns.extend((nodes.len() < all).then_some(Column("rest", 5, 5, 0)));
    let none = "Nothing is stored yet: `holdfast put PATH --name NAME` stores something.";
    Table::begin(pane, &columns).list(pane, list, none, |item| {
        let archive = &archives[item];
        let mut cells = vec![
            archive.name.as_str().bold().into(),
            theme::archive(archive.state).into(),
            archive.kind.as_str().into(),
            size(archive.bytes).into(),
        ];
        cells.extend(
            nodes
                .iter()
                .map(|node| cell(model.holding(&archive.name, node))),
        );
        let hidden = model
            .holders(&archive.name)
            .find(|(node, _)| nodes.binary_search(node).is_err());
        let worst = hidden.map(|(_, worst)| theme::mark(worst));
        cells.extend(worst.map(|(mark, color)| mark.to_string().fg(color).into()));
        cells
    });
}

pub fn detail(pane: &mut Pane, app: &App, archive: &Archive, scroll: &Scroll) {
    let facts = [
        archive.kind.clone(),
        archive.scheme.clone(),
        size(archive.bytes),
        count(archive.versions, "version"),
        count(archive.volumes, "volume"),
    ];
    let facts = format!(
        "  {}",
        Vec::from_iter(facts.into_iter().filter(|fact| !fact.is_empty())).join(", ")
    );
    pane.line(vec![
        format!(" {}  ", archive.name).bold(),
        theme::archive(archive.state),
        facts.into(),
    ]);
    if archive.stray_volumes > 0 {
        pane.line(
            format!(
                " ! {} of no known version",
                count(archive.stray_volumes, "volume")
            )
            .fg(WARN),
        );
    }
    replicas::draw(
        pane,
        app,
        "Replicas",
        app.model.of_archive(&archive.name),
        scroll,
        By::Node,
    );
}
