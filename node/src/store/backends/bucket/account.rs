//! The endpoint, the region and the keys of one bucket.

use std::env::var;
use std::io;
use std::path::PathBuf;

use ini::{Ini, ParseOption, Properties};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use wire::BucketPlace;

/// Where the keys to the store may come from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Credentials {
    Environment,
    /// The cloud's metadata address may be asked too.
    EnvironmentOrInstance,
    /// A profile of the AWS credentials file, if the variables have none.
    EnvironmentOrFile,
}

/// A bucket that names a profile has that account alone, whatever the variables say.
pub(super) fn configure(
    place: &BucketPlace,
    credentials: Credentials,
) -> io::Result<AmazonS3Builder> {
    let mut builder = match &place.profile {
        Some(profile) => with_profile(without_an_account(), profile)?,
        None => from_the_environment(credentials)?,
    };

    if let Some(region) = &place.region {
        builder = builder.with_region(region);
    }
    if let Some(endpoint) = &place.endpoint {
        builder = builder
            .with_endpoint(endpoint)
            .with_config(AmazonS3ConfigKey::S3Endpoint, endpoint);
    }

    let keys = [AmazonS3ConfigKey::Endpoint, AmazonS3ConfigKey::S3Endpoint];
    let mut endpoints = keys.iter().filter_map(|key| builder.get_config_value(key));
    if endpoints.any(|endpoint| endpoint.starts_with("http://")) {
        builder = builder.with_allow_http(true);
    }

    refuse_what_no_header_takes(&builder)?;
    Ok(builder.with_bucket_name(&place.bucket))
}

/// The client would panic when it signs a request. No error quotes a value.
fn refuse_what_no_header_takes(builder: &AmazonS3Builder) -> io::Result<()> {
    for (what, key) in [
        ("access key id", AmazonS3ConfigKey::AccessKeyId),
        ("session token", AmazonS3ConfigKey::Token),
        ("region", AmazonS3ConfigKey::Region),
        ("endpoint", AmazonS3ConfigKey::Endpoint),
        ("endpoint", AmazonS3ConfigKey::S3Endpoint),
    ] {
        let value = builder.get_config_value(&key).unwrap_or_default();
        if !value.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(io::Error::other(format!(
                "the bucket's {what} has a space, a line break or a character outside ASCII; type it again"
            )));
        }
    }
    Ok(())
}

/// With only those variables that say where to connect.
fn without_an_account() -> AmazonS3Builder {
    let from_variables = AmazonS3Builder::from_env();

    let mut builder = AmazonS3Builder::new();
    for key in [
        AmazonS3ConfigKey::Endpoint,
        AmazonS3ConfigKey::S3Endpoint,
        AmazonS3ConfigKey::Region,
    ] {
        if let Some(value) = from_variables.get_config_value(&key) {
            builder = builder.with_config(key, value);
        }
    }
    builder
}

/// Without keys the client would ask the cloud's metadata address, unbidden.
fn from_the_environment(credentials: Credentials) -> io::Result<AmazonS3Builder> {
    let builder = AmazonS3Builder::from_env();
    if builder
        .get_config_value(&AmazonS3ConfigKey::AccessKeyId)
        .is_some()
    {
        return Ok(builder);
    }

    match credentials {
        Credentials::EnvironmentOrInstance => Ok(builder),
        Credentials::Environment => Err(io::Error::other(
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add --instance-credentials",
        )),
        Credentials::EnvironmentOrFile => {
            let profile = var("AWS_PROFILE").unwrap_or("default".into());
            with_profile(without_an_account(), &profile).map_err(|error| {
                io::Error::other(format!("AWS_ACCESS_KEY_ID is not set, and {error}"))
            })
        }
    }
}

fn credentials_file() -> PathBuf {
    let in_the_home = || {
        std::env::home_dir()
            .unwrap_or_default()
            .join(".aws/credentials")
    };
    var("AWS_SHARED_CREDENTIALS_FILE").map_or_else(|_| in_the_home(), PathBuf::from)
}

/// No error quotes the file.
fn read_profile(profile: &str) -> io::Result<Properties> {
    let path = credentials_file();
    let failed = |why: String| io::Error::other(format!("{} {why}", path.display()));

    let bytes = std::fs::read(&path).map_err(|error| failed(format!("cannot be read: {error}")))?;
    let options = ParseOption {
        enabled_escape: false,
        ..ParseOption::default()
    };
    let file = Ini::load_from_str_opt(&wire::text::decode(&bytes), options)
        .map_err(|error| failed(format!("has a mistake in line {}", error.line)))?;

    let section = file
        .section(Some(profile))
        .ok_or_else(|| failed(format!("has no profile {profile:?}")))?;
    Ok(section.clone())
}

fn with_profile(mut builder: AmazonS3Builder, profile: &str) -> io::Result<AmazonS3Builder> {
    let settings = read_profile(profile)?;
    let find = |name: &str| {
        settings
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    };

    for (name, key) in [
        ("aws_access_key_id", AmazonS3ConfigKey::AccessKeyId),
        ("aws_secret_access_key", AmazonS3ConfigKey::SecretAccessKey),
    ] {
        let absent = || io::Error::other(format!("the profile {profile:?} has no {name}"));
        builder = builder.with_config(key, find(name).ok_or_else(absent)?);
    }

    let optional = [
        ("aws_session_token", AmazonS3ConfigKey::Token),
        ("region", AmazonS3ConfigKey::Region),
        ("endpoint_url", AmazonS3ConfigKey::S3Endpoint),
    ];
    for (name, key) in optional {
        if let Some(value) = find(name) {
            builder = builder.with_config(key, value);
        }
    }
    Ok(builder)
}
