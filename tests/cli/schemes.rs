//! Every scheme, through every command.

use crate::harness::*;

fn works(flags: &str) {
    let mut fleet = Fleet::new(2);
    fleet.configure("answers = 1\nlambda = 1e-3");
    fleet.store("file", 300_001, &format!("--on a --scheme {flags}"));
    let scheme = fleet.json("audit")["replicas"][0]["scheme"].clone();
    assert_eq!(fleet.restores("file", "")["method"], "download");
    fleet.start("a", "--fault no-download");
    assert_eq!(fleet.restores("file", "")["method"], "extract");

    fleet.start("a", "");
    fleet.recover();
    fleet.configure("answers = 1\nlambda = 1e-3");
    fleet.restores("file", "");
    fleet.ok("repair");
    assert_eq!(holders(&fleet.json("audit")), "a");

    // Among sentinels one block is as likely to be data as not, so a run of them is spoiled.
    let replica = fleet.replica("a");
    damage(&replica, 0..(blocks(&replica) / 25).max(4));
    let mut auditor = fleet.auditor("--period 1s --grace 1h");
    auditor.wait_for("\"repaired\"");
    let status = fleet.until(&mut auditor, |status| {
        all_safe(status)
            && list(&status["incidents"])
                .iter()
                .any(|incident| incident["task"] != "refill")
    });
    assert_eq!(status["replicas"][0]["scheme"], scheme);
    drop(auditor);
    assert_eq!(fleet.restores("file", "")["method"], "download");
}

macro_rules! suite {
    ($($name:ident: $flags:literal,)*) => {
        $(#[test]
        fn $name() {
            works($flags);
        })*

        #[test]
        fn none_is_left_out() {
            assert_eq!([$($flags),*].len(), por::Scheme::all().count());
        }
    };
}

suite! {
    sw: "sw",
    bjo: "bjo --parity 24",
    bjo_1: "bjo --inner 1",
    bjo_3: "bjo --inner 3",
    bjo_4: "bjo-4",
    bjo_5: "bjo-5",
    sw_public: "sw-public",
    fountain: "fountain",
    sentinel: "sentinel",
    basic: "basic",
    multiblock: "multiblock",
    linear: "linear",
    linear_1: "linear-1",
    sw_unconditional: "sw-unconditional",
}

#[test]
fn spent_sentinels_mean_a_new_replica_on_the_same_node() {
    let fleet = Fleet::new(2);
    fleet.store("file", 5000, "--on b --scheme sentinel");
    fleet
        .run("put file --name short --scheme sentinel --parity 16")
        .exits(2)
        .says("too few");
    let before = fleet.replica("b");
    while fleet.json("audit")["replicas"][0]["answers_left"].as_u64() > Some(4096) {}
    fleet.ok("repair").says("placed a new replica on \"b\"");
    assert_ne!(fleet.replica("b"), before);
    assert!(fleet.status()["replicas"][0]["answers_left"].as_u64() > Some(12_000));
    fleet.restores("file", "");
}

#[test]
fn lost_pads_read_as_unproven_and_condemn_nobody() {
    let mut fleet = Fleet::new(1);
    noise(&fleet.path("file"), 5000);
    fleet
        .ok("put file --name file --on a --scheme sw-unconditional")
        .says("in the catalog alone");
    fleet.recover();
    assert_eq!(
        fleet.run("audit --json").exits(4).json()["replicas"][0]["failures"],
        0
    );
}

#[test]
fn every_kernel_reads_what_the_others_wrote() {
    let mut fleet = Fleet::new(0);
    let kernels = Vec::from_iter(
        por::Isa::ALL
            .into_iter()
            .filter(|isa| isa.supported())
            .map(por::Isa::name),
    );
    assert!(kernels.contains(&"portable"));
    for (at, kernel) in kernels.iter().enumerate() {
        fleet.environment = vec![("HOLDFAST_KERNEL", kernel.to_string())];
        fleet.add(kernel, "");
        for scheme in ["sw", "bjo"] {
            fleet.store(
                &format!("{kernel}-{scheme}"),
                MIB + 1,
                &format!("--on {kernel} --scheme {scheme}"),
            );
        }
        fleet.environment = vec![(
            "HOLDFAST_KERNEL",
            kernels[(at + 1) % kernels.len()].to_string(),
        )];
        fleet.ok("audit");
    }
    for kernel in &kernels {
        fleet
            .replicas(kernel)
            .iter()
            .for_each(|replica| damage(replica, [1, 100]));
    }
    for (writer, reader) in kernels
        .iter()
        .flat_map(|writer| kernels.iter().map(move |reader| (writer, reader)))
    {
        fleet.environment = vec![("HOLDFAST_KERNEL", reader.to_string())];
        for scheme in ["sw", "bjo"] {
            assert_eq!(
                fleet.restores(&format!("{writer}-{scheme}"), "")["method"],
                "decode"
            );
        }
    }
}
