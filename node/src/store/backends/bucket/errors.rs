//! What a store's errors mean. Only its code is repeated, since its other words can quote the signed
//! request.

use std::io::{self, ErrorKind};

use object_store::Error;

fn code_in(message: &str) -> Option<&str> {
    let code = message.split_once("<Code>")?.1.split_once("</Code>")?.0;
    (code.len() <= 64 && code.chars().all(|c| c.is_ascii_alphanumeric() || c == '.'))
        .then_some(code)
}

fn advice(code: &str) -> Option<&'static str> {
    Some(match code {
        "InvalidObjectState" => {
            "the object is in an archive class; restore it, and exempt this prefix from lifecycle rules"
        }
        "ExpiredToken" | "TokenRefreshRequired" => {
            "the session token has run out; renew the credentials"
        }
        "RequestTimeTooSkewed" => "the clock of the machine that asks is wrong; set it",
        "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "InvalidToken" => {
            "it does not accept these keys; check them, and the region"
        }
        "AccessDenied" | "AllAccessDisabled" => {
            "it denies access; check the keys' rights, and the account"
        }
        "NoSuchBucket" => "there is no such bucket; make it, or check its name",
        "PermanentRedirect" | "AuthorizationHeaderMalformed" => {
            "the bucket is in another region; name that one"
        }
        "SlowDown" | "ServiceUnavailable" => "it is overloaded; try again later",
        _ => return None,
    })
}

/// Only "no such key" says anything about the data.
pub(super) fn to_io_error(error: Error) -> io::Error {
    let message = error.to_string();
    match (code_in(&message), &error) {
        (Some("NoSuchKey" | "NoSuchUpload"), _) | (None, Error::NotFound { .. }) => {
            ErrorKind::NotFound.into()
        }
        (Some(code), _) => io::Error::other(match advice(code) {
            Some(advice) => format!("the store says {code}: {advice}"),
            None => format!("the store says {code}"),
        }),
        (None, Error::PermissionDenied { .. } | Error::Unauthenticated { .. }) => {
            io::Error::other("the store denies access")
        }
        (None, _) => io::Error::other(message.split('<').next().unwrap_or_default().to_owned()),
    }
}

/// As a bucket with Object Lock does. Some other stores refuse a write that has one.
pub(super) fn wants_a_checksum(error: &Error) -> bool {
    let message = error.to_string();
    message.contains("400 Bad Request")
        && ["Content-MD5", "Content-Md5", "checksum", "InvalidRequest"]
            .iter()
            .any(|sign| message.contains(sign))
}
