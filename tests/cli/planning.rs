//! `plan` gives the papers' figures, and foretells what real replicas cost.

use serde_json::Value;

use crate::harness::*;

#[track_caller]
fn near(got: &Value, expected: f64, within: f64) {
    assert!(
        (got.as_f64().unwrap() / expected - 1.0).abs() <= within,
        "{got} is not {expected}"
    );
}

#[test]
fn the_papers_figures_need_no_home() {
    let fleet = Fleet::without_home();
    let test = fleet.json("plan test --challenges 100 --passed 90 --threshold 80%");
    near(&test["p_value"], 0.005696380955793522, 1e-7);
    near(&test["lower_95"], 0.8362823767241852, 1e-7);
    near(
        &fleet.json("plan test --challenges 4 --passed 4 --threshold 0.8 --population 10")["p_value"],
        1.0 / 3.0,
        1e-7,
    );
    assert_eq!(
        fleet.json("plan length --weight 100 --distance 100 --success 0.8"),
        serde_json::json!({"exact": 19675, "estimate": 19576})
    );
    near(
        &fleet.json("plan scheme bjo --size 4GiB --block 32 --parity 16 --inner 4")["epsilon_limit"],
        0.02320622315153111,
        1e-7,
    );
    near(
        &fleet.json("plan scheme sw --size 1GiB")["epsilon_limit"],
        0.6060959539341365,
        1e-7,
    );
    for size in ["0", "1", "10PB"] {
        assert_eq!(
            list(&fleet.json(&format!("plan compare --size {size}"))["schemes"]).len(),
            14
        );
    }
    for wrong in [
        "test --challenges 5 --passed 6 --threshold 0.5",
        "length --weight 5 --distance 5 --success 0.5",
        "scheme sw --size 1GB --inner 2",
        "scheme sw --size 1TB --block 1",
        "scheme sw --size 1 --block 0",
    ] {
        fleet.run(&format!("plan {wrong}")).exits(2);
    }
}

#[test]
fn storage_rounds_and_traffic_are_as_planned() {
    let fleet = Fleet::new(1);
    for scheme in ["sw", "bjo", "fountain", "multiblock"] {
        fleet.store(scheme, 4 * MIB, &format!("--on a --scheme {scheme}"));
        let (plan, audit) = (
            fleet.json(&format!("plan scheme {scheme} --size 4MiB")),
            fleet.json(&format!("audit {scheme}")),
        );
        let replica = &audit["replicas"][0];
        assert_eq!(
            [
                &plan["stored_bytes"],
                &plan["challenges_per_round"],
                &plan["epsilon_limit"]
            ],
            [
                &replica["stored_bytes"],
                &replica["challenges"],
                &replica["epsilon"]["limit"]
            ]
        );
        near(&plan["bytes_per_round"], traffic(&audit) as f64, 0.2);
    }
}

#[test]
fn a_folder_and_a_stream_cost_what_their_volumes_do() {
    let fleet = Fleet::new(0);
    let plan = |flags: &str| fleet.json(&format!("plan scheme sw --size 1TB {flags}"));

    assert_eq!(
        ["", "--folder", "--stream"].map(|flags| plan(flags)["volumes"].clone()),
        [15, 16, 932]
    );
    assert_eq!(
        plan("")["bytes_per_month"],
        30 * plan("")["bytes_per_round"].as_u64().unwrap()
    );

    fleet.configure("volume_size = '10GB'");
    assert_eq!(plan("")["volumes"], 100);
}
