//! Asks a bucket about its versions, its lock and its clock. The client has no call for those.

use std::time::{Duration, SystemTime};

use object_store::path::Path;
use object_store::signer::{SignedUrlOptions, Signer};
use reqwest::{Method, StatusCode};
use wire::BucketSettings;

use super::client::Client;

const DEADLINE: Duration = Duration::from_secs(10);

/// So long that a wrong clock here does not spoil the question.
const SIGNED_FOR: Duration = Duration::from_secs(24 * 3600);

struct Said {
    status: StatusCode,
    body: String,
    clock_ahead: Option<i64>,
}

fn ahead_of_ours(theirs: SystemTime) -> i64 {
    match theirs.duration_since(SystemTime::now()) {
        Ok(ahead) => ahead.as_millis() as i64,
        Err(behind) => -(behind.duration().as_millis() as i64),
    }
}

async fn ask_about(client: &Client, subject: &str) -> Option<Said> {
    let options = SignedUrlOptions::new().with_query([(subject, "")]);
    let url = client
        .s3
        .signed_url_opts(Method::GET, &Path::default(), SIGNED_FOR, &options)
        .await
        .ok()?;

    let builder = || {
        reqwest::Client::builder()
            .timeout(DEADLINE)
            .redirect(reqwest::redirect::Policy::none())
    };
    let http = builder()
        .build()
        .or_else(|_| builder().tls_certs_only([]).build())
        .ok()?;
    let response = http.get(url).send().await.ok()?;

    let date = response
        .headers()
        .get("date")
        .and_then(|date| date.to_str().ok());
    Some(Said {
        clock_ahead: date
            .and_then(|date| httpdate::parse_http_date(date).ok())
            .map(ahead_of_ours),
        status: response.status(),
        body: response.text().await.ok()?,
    })
}

pub(super) fn ask(client: &Client) -> BucketSettings {
    let versioning = client.runtime.block_on(ask_about(client, "versioning"));
    let lock = client.runtime.block_on(ask_about(client, "object-lock"));

    let is_enabled = |said: Said| match said.status {
        StatusCode::OK => Some(said.body.contains(">Enabled<")),
        StatusCode::NOT_FOUND => Some(false),
        _ => None,
    };
    BucketSettings {
        clock_ahead: versioning.as_ref().and_then(|said| said.clock_ahead),
        has_versions: client
            .has_versions()
            .then_some(true)
            .or(versioning.and_then(is_enabled)),
        has_object_lock: lock.and_then(is_enabled),
    }
}
