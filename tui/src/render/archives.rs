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
use crate::model::{Holding, Model};
use crate::text::{count, size};
use crate::theme::{self, WARN, faint};

pub fn draw(pane: &mut Pane, app: &App) {
    let list = app.list();
    let rows = (list.rows.len().max(1) + 2).min(pane.height() * 3 / 5);
    matrix(&mut pane.top(rows), app, list);

    let Some(item) = list.item_or_first() else {
        return;
    };
    let legend = State::ALL
        .iter()
        .flat_map(|&state| ["  ".into(), theme::state(state)]);
    pane.line(Line::from_iter(legend));
    pane.skip(1);

    let archive = &app.model.snapshot.archives[item];
    detail(pane, app, archive, &Scroll::default());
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

/// A node's claim to a column. Those of the selected archive are kept, and then the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    holds_selected: bool,
    worst: State,
}

/// Ranks the nodes that hold some of the `shown` archives.
fn rank_nodes<'a>(
    model: &'a Model,
    shown: &[usize],
    selected: Option<usize>,
    screen: usize,
) -> BTreeMap<&'a String, Rank> {
    let mut ranks = BTreeMap::new();
    for &item in shown {
        let archive = &model.snapshot.archives[item];
        let holds_selected = selected == Some(item);

        // No more than this could have a column.
        for (node, worst) in model.holders(&archive.name).take(screen / 6) {
            let rank = Rank {
                holds_selected,
                worst,
            };
            let highest = ranks.entry(node).or_insert(rank);
            *highest = rank.max(*highest);
        }
    }
    ranks
}

/// The nodes that get a column of this `width`, in the order of their names.
fn choose_nodes<'a>(
    ranks: &BTreeMap<&'a String, Rank>,
    width: usize,
    room: usize,
) -> Vec<&'a String> {
    let mut nodes = Vec::from_iter(ranks.keys().copied());
    if nodes.len() * (width + 1) > room {
        nodes.sort_by_cached_key(|node| Reverse(ranks[node]));
        nodes.truncate(room.saturating_sub(6) / (width + 1));
        nodes.sort();
    }
    nodes
}

fn matrix(pane: &mut Pane, app: &App, list: &List) {
    let archives = &app.model.snapshot.archives;
    let screen = pane.width();
    let shown = &list.rows[list.window(pane.height().saturating_sub(1))];

    let name_width = widest(shown.iter().map(|&at| &archives[at].name), 7).min(screen / 5) + 1;
    let kind_width = widest(shown.iter().map(|&at| &archives[at].kind), 8).min(14) + 1;
    let other_widths = if screen < 100 { 14 } else { 25 };
    let room = screen.saturating_sub(name_width + kind_width + other_widths);

    let ranks = rank_nodes(&app.model, shown, list.item(), screen);
    let longest_name = if screen < 100 { 7 } else { 12 };
    let node_width = widest(ranks.keys().copied(), 5).min(longest_name) + 1;
    let nodes = choose_nodes(&ranks, node_width, room);

    let mut columns = vec![
        Column::fixed("archive", name_width),
        Column::fixed("state", 10),
        Column::fixed("kind", kind_width),
        Column::fixed("size", 10).shown_from(100),
    ];
    columns.extend(nodes.iter().map(|node| Column::fixed(node, node_width)));
    if nodes.len() < ranks.len() {
        columns.push(Column::fixed("rest", 5));
    }

    let none = "Nothing is stored yet: `holdfast put PATH --name NAME` stores something.";
    let table = Table::begin(pane, &columns);
    table.list(pane, list, none, |item| {
        row(&app.model, &archives[item], &nodes)
    });
}

fn row<'a>(model: &Model, archive: &'a Archive, nodes: &[&String]) -> Vec<Line<'a>> {
    let mut cells = vec![
        archive.name.as_str().bold().into(),
        theme::archive(archive.state).into(),
        archive.kind.as_str().into(),
        size(archive.bytes).into(),
    ];
    for node in nodes {
        cells.push(cell(model.holding(&archive.name, node)));
    }

    let worst_hidden = model
        .holders(&archive.name)
        .find(|(node, _)| nodes.binary_search(node).is_err());
    if let Some((_, worst)) = worst_hidden {
        let (mark, color) = theme::mark(worst);
        cells.push(mark.to_string().fg(color).into());
    }
    cells
}

pub fn detail(pane: &mut Pane, app: &App, archive: &Archive, scroll: &Scroll) {
    let mut facts = vec![
        archive.kind.clone(),
        archive.scheme.clone(),
        size(archive.bytes),
        count(archive.versions, "version"),
        count(archive.volumes, "volume"),
    ];
    facts.retain(|fact| !fact.is_empty());
    pane.line(vec![
        format!(" {}  ", archive.name).bold(),
        theme::archive(archive.state),
        format!("  {}", facts.join(", ")).into(),
    ]);

    if let Some(staleness) = archive.staleness() {
        pane.line(format!(" ! {staleness}").fg(WARN));
    }
    if archive.stray_volumes > 0 {
        let strays = count(archive.stray_volumes, "volume");
        pane.line(format!(" ! {strays} of no known version").fg(WARN));
    }

    let held = app.model.of_archive(&archive.name);
    replicas::draw(pane, app, "Replicas", held, scroll, By::Node);
}
