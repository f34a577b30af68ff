//! Where a store with no node is. Its text is kept in the catalog and shown, so it may hold no secret, and
//! no part of it can pass for an option of `ssh` or `rclone`.

use std::path::{Path, PathBuf};
use std::str::FromStr;

#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    Folder(PathBuf),
    Bucket(BucketPlace),
    Sftp(SftpPlace),
    /// `REMOTE:PATH`.
    Rclone(String),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct BucketPlace {
    pub bucket: String,
    pub prefix: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub profile: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SftpPlace {
    pub user: Option<String>,
    pub host: String,
    pub port: Option<u16>,
    pub path: String,
}

const FORMS: &str = "a place is an absolute path, s3://BUCKET/PREFIX, sftp://USER@HOST/ABSOLUTE/PATH or \
                     rclone:REMOTE:PATH";

impl Place {
    /// Whether a text is meant as a place, though it may be no valid one.
    pub fn is_meant(text: &str) -> bool {
        text.starts_with('/') || text.starts_with("rclone:") || text.contains("://")
    }

    /// The way from here down to an `inner` place, as far as the two texts show it.
    pub fn path_to(&self, inner: &Place) -> Option<PathBuf> {
        let below =
            |outer: &str, inner: &str| Some(Path::new(inner).strip_prefix(outer).ok()?.to_owned());
        match (self, inner) {
            (Place::Folder(outer), Place::Folder(inner)) => {
                let real = |path: &Path| path.canonicalize().unwrap_or(path.to_owned());
                Some(real(inner).strip_prefix(real(outer)).ok()?.to_owned())
            }
            (Place::Bucket(outer), Place::Bucket(inner))
                if outer.bucket == inner.bucket && outer.endpoint == inner.endpoint =>
            {
                below(&outer.prefix, &inner.prefix)
            }
            (Place::Sftp(outer), Place::Sftp(inner))
                if outer.host == inner.host
                    && outer.port == inner.port
                    && outer.user == inner.user =>
            {
                below(&outer.path, &inner.path)
            }
            (Place::Rclone(outer), Place::Rclone(inner)) => {
                below(&outer.replace(':', ":/"), &inner.replace(':', ":/"))
            }
            _ => None,
        }
    }
}

fn is_word(text: &str, also: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || also.contains(c);
    !text.is_empty() && !text.starts_with('-') && text.chars().all(is_allowed)
}

/// No error quotes the text, which may have a password in it.
impl FromStr for Place {
    type Err = String;

    fn from_str(text: &str) -> Result<Place, String> {
        if text.chars().any(char::is_control) {
            return Err("a place cannot have control characters in it".into());
        }

        if let Some(rest) = text.strip_prefix("s3://") {
            bucket(rest).map(Place::Bucket)
        } else if let Some(rest) = text.strip_prefix("sftp://") {
            sftp(rest).map(Place::Sftp)
        } else if let Some(rest) = text.strip_prefix("rclone:") {
            rclone(rest).map(Place::Rclone)
        } else if text.starts_with('/') {
            Ok(Place::Folder(text.into()))
        } else {
            Err(FORMS.into())
        }
    }
}

fn bucket(text: &str) -> Result<BucketPlace, String> {
    const NO_KEYS: &str =
        "keys go in a profile of the AWS credentials file, or in the AWS_ variables";

    let (path, query) = text.split_once('?').unwrap_or((text, ""));
    let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
    if !is_word(bucket, "._-") || prefix.contains('@') && prefix.contains(':') {
        return Err(format!("a bucket is s3://BUCKET/PREFIX; {NO_KEYS}"));
    }

    let mut place = BucketPlace {
        bucket: bucket.into(),
        prefix: prefix.trim_matches('/').into(),
        ..BucketPlace::default()
    };
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some(("endpoint", url)) => place.endpoint = Some(endpoint(url)?),
            Some(("region", region)) if is_word(region, "._-") => {
                place.region = Some(region.into())
            }
            Some(("profile", profile)) if !profile.is_empty() => {
                place.profile = Some(profile.into())
            }
            _ => {
                return Err(format!(
                    "a bucket takes only ?endpoint=URL&region=R&profile=P; {NO_KEYS}"
                ));
            }
        }
    }
    Ok(place)
}

/// One with no scheme is HTTPS.
fn endpoint(text: &str) -> Result<String, String> {
    let text = text
        .replace("%3A", ":")
        .replace("%3a", ":")
        .replace("%2F", "/")
        .replace("%2f", "/");
    let (scheme, rest) = text.split_once("://").unwrap_or(("https", &text));
    if !matches!(scheme, "http" | "https") || !is_word(rest, "._-:/[]") {
        return Err(
            "an endpoint is https://HOST or http://HOST:PORT, with no user or password".into(),
        );
    }
    Ok(format!("{scheme}://{}", rest.trim_end_matches('/')))
}

fn sftp(text: &str) -> Result<SftpPlace, String> {
    let wrong = || {
        "a server is sftp://USER@HOST[:PORT]/ABSOLUTE/PATH, with no password; `ssh` must log in with a key".to_owned()
    };

    let (authority, path) = text.split_once('/').ok_or_else(wrong)?;
    let (user, server) = match authority.rsplit_once('@') {
        Some((user, server)) => (Some(user), server),
        None => (None, authority),
    };
    let (host, port) = match server.rsplit_once(':') {
        Some((host, port)) if !server.ends_with(']') => {
            (host, Some(port.parse().map_err(|_| wrong())?))
        }
        _ => (server, None),
    };

    let bracketed = host
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'));
    let is_a_host = bracketed.map_or(is_word(host, "._-"), |address| is_word(address, ":."));
    if !is_a_host || user.is_some_and(|user| !is_word(user, "._-@")) || port == Some(0) {
        return Err(wrong());
    }

    Ok(SftpPlace {
        user: user.map(str::to_owned),
        host: bracketed.unwrap_or(host).into(),
        port,
        path: format!("/{}", path.trim_matches('/')),
    })
}

fn rclone(text: &str) -> Result<String, String> {
    let named = text.strip_prefix(':').unwrap_or(text);
    let is_a_name = |name: &str| {
        let is_allowed = |c: char| c.is_alphanumeric() || "_-.+@ ".contains(c);
        !name.is_empty() && !name.starts_with(['-', ' ']) && name.chars().all(is_allowed)
    };

    match named.split_once(':') {
        Some((name, _)) if is_a_name(name) => Ok(text.into()),
        _ => Err("a remote is rclone:REMOTE:PATH, with a name from `rclone listremotes`; its settings go in \
                  rclone's own config"
            .into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_are_read_as_they_are_spelled() {
        let bucket = BucketPlace {
            bucket: "b".into(),
            prefix: "x/~y".into(),
            endpoint: Some("https://s3.example.net".into()),
            region: Some("eu-1".into()),
            profile: Some("work".into()),
        };
        assert_eq!(
            "s3://b/x/~y/?endpoint=s3.example.net&region=eu-1&profile=work".parse(),
            Ok(Place::Bucket(bucket))
        );

        let server = SftpPlace {
            user: Some("u1".into()),
            host: "::1".into(),
            port: Some(23),
            path: "/home/a b".into(),
        };
        assert_eq!(
            "sftp://u1@[::1]:23/home/a b/".parse(),
            Ok(Place::Sftp(server))
        );
        assert_eq!(
            "rclone:my drive:a,b".parse(),
            Ok(Place::Rclone("my drive:a,b".into()))
        );
    }

    #[test]
    fn no_place_has_a_secret_or_an_option_in_it() {
        let wrong = [
            "s3://key:s3cret@bucket/x",
            "s3://key:s3c/ret@bucket/x",
            "s3://b/x?secret_key=s3cret",
            "s3://b/x?endpoint=https://key:s3cret@host",
            "sftp://user:s3cret@host/x",
            "sftp://-oProxyCommand=x/y",
            "sftp://-l@host/y",
            "sftp://a;b/y",
            "sftp://host",
            "rclone:--config=x:y",
            "rclone::s3,secret_access_key=s3cret:x",
            "rclone:nocolon",
            "ftp://host/x",
            "/a\nb",
        ];
        for text in wrong {
            assert!(
                !text.parse::<Place>().unwrap_err().contains("s3c"),
                "{text}"
            );
        }
    }
}
