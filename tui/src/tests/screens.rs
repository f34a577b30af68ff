//! Every screen, small and large. `INSTA_UPDATE=always` rewrites the files in `snapshots`.

use snapshot::Snapshot;

use super::fixture::*;
use crate::app::App;

fn check(name: &str, app: &App) {
    for (width, height) in [(80, 24), (200, 60)] {
        insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true }, {
            insta::assert_snapshot!(format!("{name}-{width}x{height}"), sized(app, width, height));
        });
    }
}

#[test]
fn each_screen_during_an_incident() {
    for (name, keys) in SCREENS {
        let mut app = showing(troubled());
        press(&mut app, keys);
        check(name, &app);
    }
}

#[test]
fn the_first_screen_in_other_times() {
    check("safe", &showing(calm()));
    check(
        "no-nodes",
        &showing(Snapshot {
            time: NOW,
            ..Default::default()
        }),
    );
    let caption =
        "cellar, with the only copy of ledger, refuses downloads and lies in 20% of its answers.";
    check(
        "caption",
        &App {
            caption: Some(caption.into()),
            ..showing(troubled())
        },
    );
}
