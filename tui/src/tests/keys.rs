//! What keys do.

use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use snapshot::{Order, Snapshot, State};

use super::fixture::*;
use crate::Ending;
use crate::app::App;
use crate::keys::{self, Effect};
use crate::list::Tab;
use crate::model::Model;

fn orders(app: &mut App, keys: &str) -> Vec<Order> {
    let order = |effect| {
        if let Effect::Send(request) = effect {
            Some(request.order)
        } else {
            None
        }
    };
    press(app, keys).into_iter().filter_map(order).collect()
}

fn names(app: &App) -> Vec<&str> {
    app.list()
        .rows
        .iter()
        .map(|&at| &*app.model.snapshot.nodes[at].name)
        .collect()
}

#[test]
fn nodes_are_worst_first_with_the_empty_last_until_sorted_or_filtered() {
    let mut app = showing(troubled());
    assert_eq!(
        names(&app),
        ["cellar", "dublin", "attic", "berlin", "annex"]
    );
    press(&mut app, "s");
    assert_eq!(
        names(&app),
        ["annex", "attic", "berlin", "cellar", "dublin"]
    );
    assert_eq!(press(&mut app, "/EU-q\x08\n"), []);
    assert_eq!(names(&app), ["berlin", "dublin"]);
    press(&mut app, "/zz\n");
    assert_shows(&app, "Nothing matches");
    press(&mut app, "\x1b");
    assert_eq!(names(&app).len(), 5);
}

#[test]
fn arrows_and_letters_move_alike_and_stop_at_the_ends() {
    for (keys, tab, row) in [
        ("jjjk", Tab::Nodes, Some(1)),
        ("↓↓↓↑", Tab::Nodes, Some(1)),
        ("Gj", Tab::Nodes, Some(4)),
        ("Ggk", Tab::Nodes, Some(0)),
        ("j\x1b", Tab::Nodes, None),
        ("l→\th", Tab::Incidents, None),
        ("←", Tab::Auditors, None),
    ] {
        let mut app = showing(troubled());
        press(&mut app, keys);
        assert_eq!((app.tab, app.list().selected), (tab, row), "{keys:?}");
    }
}

#[test]
fn each_order_goes_to_the_selected_item_and_those_that_move_data_need_a_yes() {
    for (keys, asks, order) in [
        ("ja", false, Order::AuditNode("cellar".into())),
        ("jr", true, Order::RescueNode("cellar".into())),
        ("\nd", true, Order::Drain("cellar".into())),
        ("jx", true, Order::AcknowledgeNode("cellar".into())),
        ("2jja", false, Order::AuditArchive("photos".into())),
        ("2jr", true, Order::RepairArchive("ledger".into())),
        ("3jjx", false, Order::AcknowledgeIncident("first".into())),
        ("4G\na", false, Order::AuditNode("dublin".into())),
    ] {
        let after = |answer: &str| orders(&mut showing(troubled()), &format!("{keys}{answer}"));
        if asks {
            assert_eq!(
                [after(""), after("ny"), after("\n")],
                [[], [], []],
                "{keys:?}"
            );
        }
        assert_eq!(after(if asks { "y" } else { "" }), [order]);
    }
    assert_eq!(orders(&mut showing(troubled()), "aryd"), []);
}

#[test]
fn the_selection_and_an_open_question_stay_with_their_node() {
    let mut app = showing(calm());
    press(&mut app, "jjd");
    app.show(Model::new(troubled()));
    assert_eq!(app.list().selected, Some(3));
    assert_eq!(
        orders(&mut app, "ysa"),
        [
            Order::Drain("berlin".into()),
            Order::AuditNode("berlin".into())
        ]
    );
}

#[test]
fn no_other_node_inherits_the_selection_of_one_that_is_removed() {
    let mut app = showing(troubled());
    press(&mut app, "\n");

    let mut fleet = troubled();
    fleet.nodes.retain(|node| node.state != State::Failed);
    app.show(Model::new(fleet));
    assert!(app.detail.is_none());
    assert_eq!(orders(&mut app, "ry"), []);
}

#[test]
fn without_an_auditor_orders_say_that_they_need_one() {
    let mut app = showing(Snapshot {
        auditors: Vec::new(),
        ..troubled()
    });
    for keys in ["ja", "r"] {
        assert_eq!(orders(&mut app, keys), []);
        assert_shows(&app, "this order needs an auditor");
    }
    let [Effect::Send(drain)] = &press(&mut app, "dy")[..] else {
        panic!("no order")
    };
    assert!(drain.done.warning && drain.done.text.contains("needs an auditor"));
}

#[test]
fn q_quits_and_ctrl_c_interrupts_even_a_question() {
    let mut app = showing(calm());
    assert_eq!(press(&mut app, "?qq"), [Effect::End(Ending::Quit)]);
    press(&mut app, "jd");
    let control = |key| KeyEvent::new(KeyCode::Char(key), KeyModifiers::CONTROL);
    assert_eq!(keys::press(&mut app, control('y')), None);
    assert_eq!(
        keys::press(&mut app, control('c')),
        Some(Effect::End(Ending::Interrupted))
    );
}
