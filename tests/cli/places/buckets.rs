//! Buckets as they really are.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use super::front::{Front, answer, failure};
use super::kinds::Store;
use crate::harness::*;

fn added() -> (Front, Store) {
    let (front, store) = Front::and_bucket();
    (front, store.added())
}

/// Refuses every request for 2 s, from the first that has this `sign`.
fn throttle_from(front: &Front, sign: &'static str) {
    let began = Mutex::new(None);
    front.set(move |head| {
        let mut began = began.lock().unwrap();
        if head.contains(sign) {
            began.get_or_insert_with(Instant::now);
        }
        began.filter(|began| began.elapsed() < Duration::from_secs(2))?;
        failure("503 Slow Down", "SlowDown")
    });
}

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn throttling_fails_no_put_and_makes_no_extraction() {
    let (front, store) = added();
    for (name, sign) in [
        ("flag", "/unfinished"),
        ("chunk", "partNumber"),
        ("manifest", "manifest-0"),
    ] {
        throttle_from(&front, sign);
        store.fleet.store(name, 9 * MIB, "--on s");
    }

    throttle_from(&front, "/data ");
    front.requests();
    assert_eq!(store.fleet.restores("chunk", "")["method"], "download");
    assert!(front.requests().len() < 200);
}

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn a_chunk_and_a_completion_may_take_longer_than_half_a_minute() {
    let (front, store) = added();
    front.set(|head| {
        if head.contains("partNumber=1&") || head.starts_with("POST") && head.contains("uploadId") {
            std::thread::sleep(Duration::from_secs(32));
        }
        None
    });

    store.fleet.store("file", 9 * MIB, "--on s");
    assert_eq!(
        front
            .requests()
            .iter()
            .filter(|line| line.contains("uploadId"))
            .count(),
        3
    );
}

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn an_error_keeps_its_code_and_is_no_loss() {
    let (front, store) = added();
    store.fleet.store("file", 5000, "--on s");

    for (status, code, about, advice) in [
        (
            "403 Forbidden",
            "InvalidObjectState",
            "/data ",
            "archive class",
        ),
        (
            "400 Bad Request",
            "ExpiredToken",
            "",
            "renew the credentials",
        ),
        ("403 Forbidden", "RequestTimeTooSkewed", "", "clock"),
        ("404 Not Found", "NoSuchBucket", "", "no such bucket"),
    ] {
        front.set(move |head| {
            failure(status, code).filter(|_| head.starts_with("GET") && head.contains(about))
        });
        let ran = store.fleet.run("audit").exits(4).says(code).says(advice);
        assert!(!format!("{ran:?}").contains("s3cret"));
    }
}

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn writes_carry_a_checksum_where_object_lock_wants_one_and_nowhere_else() {
    for is_locked in [true, false] {
        let (front, store) = Front::and_bucket();
        front.set(
            move |head| match (head.starts_with("PUT"), head.contains("x-amz-checksum-")) {
                (true, false) if is_locked => failure("400 Bad Request", "InvalidRequest"),
                (true, true) if !is_locked => failure("501 Not Implemented", "NotImplemented"),
                _ => None,
            },
        );

        let store = store.added();
        store.fleet.store("file", 9 * MIB, "--on s");
        store.fleet.restores("file", "");
    }
}

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn what_a_versioned_bucket_keeps_is_not_called_freed() {
    let (_front, store) = added();
    let fleet = &store.fleet;
    fleet.store("first", 5000, "--on s");
    fleet.store("second", 5000, "--on s");
    assert!(fleet.json("rm first")["freed_bytes"].as_u64().unwrap() > 5000);

    fleet.sh(&format!(
        "rclone backend versioning {} Enabled",
        store.bucket.as_ref().unwrap()
    ));
    fleet
        .ok("rm second")
        .says("frees 0 B")
        .says("lifecycle rule");
}

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn a_long_listing_is_read_once() {
    const REPLICAS: usize = 10_500;
    let (front, store) = added();
    let folder = format!("prefix/replicas/{}", store.fleet.owner);
    let keys = Vec::from_iter((0..REPLICAS).flat_map(|replica| {
        ["data", "manifest-0", "tags"].map(|part| format!("{folder}/{replica:032x}/{part}"))
    }));

    front.set(move |head| {
        let line = head.lines().next()?.replace("%2F", "/").replace("%7E", "~");
        let value = |name: &str| line.split(['?', '&', ' ']).find_map(|pair| pair.strip_prefix(name));
        if value("prefix=").is_none_or(|prefix| prefix.trim_end_matches('/') != folder) {
            return failure("403 Forbidden", "AccessDenied").filter(|_| line.contains("/manifest-"));
        }

        let after = value("continuation-token=").or(value("start-after=")).unwrap_or("");
        let rest = &keys[keys.partition_point(|key| key.as_str() <= after)..];
        let entry = |key| format!("<Contents><Key>{key}</Key><Size>1</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>");
        let page = String::from_iter(rest.iter().take(1000).map(entry));
        let next = rest.get(1000).map(|_| format!("<NextContinuationToken>{}</NextContinuationToken>", rest[999]));
        answer("200 OK", &format!("<ListBucketResult>{page}{}</ListBucketResult>", next.unwrap_or_default()))
    });

    // It gets as far as the manifests, so it has had the whole list.
    front.requests();
    store
        .run_with_the_place("recover")
        .exits(4)
        .says("AccessDenied");
    let pages = front
        .requests()
        .into_iter()
        .filter(|line| line.contains("list-type") && line.contains("replicas"))
        .count();
    assert!((32..50).contains(&pages), "{pages}");
}

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn no_bulk_delete_is_needed_and_a_failed_abort_is_tried_again() {
    let (front, store) = added();
    let fleet = &store.fleet;
    let refuses_aborts = Arc::new(AtomicBool::new(true));
    let refusing = refuses_aborts.clone();
    front.set(move |head| match head {
        _ if head.starts_with("POST") && head.contains("?delete") => {
            failure("501 Not Implemented", "NotImplemented")
        }
        _ if head.starts_with("DELETE") && head.contains("uploadId") && refusing.load(Relaxed) => {
            failure("403 Forbidden", "AccessDenied")
        }
        _ => None,
    });
    fleet.store("small", 5000, "--on s");
    fleet.ok("rm small");

    noise(&fleet.path("file"), 40 * MIB);
    let mut put = fleet.spawn("put file --name file --on s --bandwidth 8MB/s");
    put.until(|| {
        front
            .requests()
            .iter()
            .any(|line| line.contains("partNumber"))
    });
    drop(put);

    let uploads = || {
        fleet
            .sh(&format!(
                "rclone backend list-multipart-uploads {}",
                store.bucket.as_ref().unwrap()
            ))
            .out
            .matches("UploadId")
            .count()
    };
    fleet.run("rm file");
    assert_eq!(uploads(), 1);
    refuses_aborts.store(false, Relaxed);
    fleet.ok("repair");
    assert_eq!(uploads(), 0);
}

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn a_prefix_is_kept_as_written_and_one_that_was_escaped_twice_still_opens() {
    let mut store = Store::bucket();
    store.place = store.place.replace("/prefix", "/~me");
    let store = store.added();
    store.fleet.store("file", 5000, "--on s");

    let bucket = store.bucket.as_ref().unwrap();
    assert_eq!(
        store.fleet.sh(&format!("rclone lsf {bucket}")).out,
        "~me/\n"
    );
    store.fleet.sh(&format!("rclone copy '{bucket}/~me' copy; rclone copy copy {bucket}/%257Eme; rclone delete '{bucket}/~me'"));
    store.fleet.ok("audit");
    store.fleet.store("other", 5000, "--on s");
    store.fleet.restores("file", "");
    assert_eq!(
        store.fleet.sh(&format!("rclone lsf {bucket}")).out,
        "%257Eme/\n"
    );
}

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn a_download_has_many_reads_in_flight() {
    let (front, store) = added();
    // A long read takes 4 MiB.
    store.fleet.store("file", 96 * MIB, "--on s");

    // From the ninth read on, each waits until eight are waiting, or a second has passed.
    let most = Arc::new(AtomicU32::new(0));
    let noted = most.clone();
    let reads = AtomicU32::new(0);
    let waiting = Mutex::new(0);
    let crowd = Condvar::new();
    front.set(move |head| {
        if head.contains("/data ") && reads.fetch_add(1, Relaxed) >= 8 {
            let mut count = waiting.lock().unwrap();
            *count += 1;
            noted.fetch_max(*count, Relaxed);
            crowd.notify_all();
            *crowd
                .wait_timeout_while(count, Duration::from_secs(1), |_| noted.load(Relaxed) < 8)
                .unwrap()
                .0 -= 1;
        }
        None
    });

    store.fleet.restores("file", "");
    assert!(most.load(Relaxed) >= 8, "{most:?}");
}

/// S3's list prices in dollars: a listing, any other read, and a byte that leaves.
const LISTING: f64 = 0.005 / 1000.0;
const READ: f64 = 0.0004 / 1000.0;
const BYTE: f64 = 0.09 / 1e9;

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn an_audit_makes_the_requests_that_plan_counts_and_a_terabyte_costs_under_a_dollar() {
    let (front, store) = added();
    let fleet = &store.fleet;
    fleet.configure("");
    fleet.store("file", 16 * MIB, "--on s");
    let planned = |size: &str, field: &str| {
        fleet.json(&format!("plan scheme sw --size {size}"))[field]
            .as_f64()
            .unwrap()
    };

    front.requests();
    let bytes = traffic(&fleet.json("audit")) as f64;
    let requests = front.requests();
    let made = requests.len() as f64;
    assert!(
        (0.95..=1.0).contains(&(made / planned("16MiB", "store_requests_per_round"))),
        "{made}"
    );
    assert!(
        (0.95..1.01).contains(&(bytes / planned("16MiB", "store_bytes_per_round"))),
        "{bytes}"
    );

    let listings = requests
        .iter()
        .filter(|line| line.contains("list-type"))
        .count() as f64
        / made;
    let a_request = listings * LISTING + (1.0 - listings) * READ;
    let a_month = 30.0
        * (planned("1TB", "store_requests_per_round") * a_request
            + planned("1TB", "store_bytes_per_round") * BYTE);
    println!("${a_month:.2} a month");
    assert!(a_month < 1.0);
}

#[test]
#[ignore = "needs an S3 server, and rclone"]
fn doctor_tells_of_a_buckets_rights_versions_and_lock() {
    let (front, store) = added();
    let fleet = &store.fleet;
    fleet
        .ok("doctor")
        .says("versioning off")
        .says("Object Lock off");

    front.set(|head| match head.split_once(' ')? {
        ("DELETE", _) => failure("403 Forbidden", "AccessDenied"),
        (_, rest) if rest.contains("versioning=") => answer("200 OK", "<Status>Enabled</Status>"),
        (_, rest) if rest.contains("object-lock=") => {
            answer("200 OK", "<ObjectLockEnabled>Enabled</ObjectLockEnabled>")
        }
        _ => None,
    });
    fleet
        .run("doctor")
        .exits(4)
        .says("cannot delete")
        .says("versioning on")
        .says("Object Lock on");
}
