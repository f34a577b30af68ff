//! The certificates that libpq accepts and the web's rules do not: a server's own as its root, those of
//! version 1, and names that stand only in the subject. PostgreSQL's manual has its users make all three.

use std::net::IpAddr;

use rustls::pki_types::{SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime};
use webpki::RawPublicKeyEntity;
use x509_cert::Certificate;
use x509_cert::crl::CertificateList;
use x509_cert::der::Encode;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage, NameConstraints, SubjectAltName};

/// Authorities between a server and its root.
const LONGEST_CHAIN: u8 = 4;

type Algorithms<'a> = &'a [&'static dyn SignatureVerificationAlgorithm];

pub(super) fn public_key(certificate: &Certificate) -> SubjectPublicKeyInfoDer<'static> {
    certificate
        .tbs_certificate
        .subject_public_key_info
        .to_der()
        .unwrap_or_default()
        .into()
}

pub(super) fn has_signed(
    signer: &Certificate,
    message: &[u8],
    signature: &[u8],
    algorithms: Algorithms,
) -> bool {
    let key = public_key(signer);
    RawPublicKeyEntity::try_from(&key).is_ok_and(|key| {
        algorithms
            .iter()
            .any(|&algorithm| key.verify_signature(algorithm, message, signature).is_ok())
    })
}

pub(super) fn is_current(certificate: &Certificate, now: UnixTime) -> bool {
    let validity = certificate.tbs_certificate.validity;
    let first = validity.not_before.to_unix_duration().as_secs();
    let last = validity.not_after.to_unix_duration().as_secs();
    (first..=last).contains(&now.as_secs())
}

pub(super) fn is_revoked(certificate: &Certificate, list: &CertificateList) -> bool {
    let certificate = &certificate.tbs_certificate;
    let mut revoked = list.tbs_cert_list.revoked_certificates.iter().flatten();
    list.tbs_cert_list.issuer == certificate.issuer
        && revoked.any(|one| one.serial_number == certificate.serial_number)
}

/// Whether the `list` is still in force, and was signed by one of the `authorities` that has issued the certificate.
pub(super) fn speaks_for(
    list: &CertificateList,
    certificate: &Certificate,
    authorities: &[Certificate],
    now: UnixTime,
    algorithms: Algorithms,
) -> bool {
    let fields = &list.tbs_cert_list;
    let has_expired = fields
        .next_update
        .is_some_and(|end| end.to_unix_duration().as_secs() < now.as_secs());
    if has_expired || fields.issuer != certificate.tbs_certificate.issuer {
        return false;
    }

    let signed = fields.to_der().unwrap_or_default();
    authorities.iter().any(|issuer| {
        has_issued(issuer, certificate, algorithms)
            && has_signed(issuer, &signed, list.signature.raw_bytes(), algorithms)
    })
}

/// Whether it may sign for so many authorities `below` it. One with any other limit is not believed here.
fn is_an_authority(certificate: &Certificate, below: u8) -> bool {
    let fields = &certificate.tbs_certificate;
    let has_other_limits = fields.extensions.iter().flatten().any(|extension| {
        let is_checked = [BasicConstraints::OID, KeyUsage::OID].contains(&extension.extn_id);
        extension.critical && !is_checked || extension.extn_id == NameConstraints::OID
    });
    let may_sign = fields
        .get::<KeyUsage>()
        .is_ok_and(|usage| usage.is_none_or(|(_, usage)| usage.key_cert_sign()));

    let Ok(Some((_, basic))) = fields.get::<BasicConstraints>() else {
        return false;
    };
    basic.ca
        && basic.path_len_constraint.is_none_or(|most| below <= most)
        && may_sign
        && !has_other_limits
}

fn has_issued(issuer: &Certificate, certificate: &Certificate, algorithms: Algorithms) -> bool {
    let signed = certificate.tbs_certificate.to_der().unwrap_or_default();
    issuer.tbs_certificate.subject == certificate.tbs_certificate.issuer
        && has_signed(
            issuer,
            &signed,
            certificate.signature.raw_bytes(),
            algorithms,
        )
}

/// Whether signatures lead from the `server`'s certificate, through some of those that it has `sent`, to a root.
pub(super) fn leads_to_a_root(
    server: &Certificate,
    sent: &[Certificate],
    roots: &[Certificate],
    now: UnixTime,
    algorithms: Algorithms,
) -> bool {
    let mut current = server;
    for below in 0..=LONGEST_CHAIN {
        let vouches = |issuer: &Certificate| {
            is_current(issuer, now) && has_issued(issuer, current, algorithms)
        };
        let is_a_root = |root: &Certificate| {
            root.tbs_certificate.extensions.is_none() || is_an_authority(root, below)
        };
        if roots.iter().any(|root| is_a_root(root) && vouches(root)) {
            return true;
        }

        match sent
            .iter()
            .find(|issuer| is_an_authority(issuer, below) && vouches(issuer))
        {
            Some(issuer) => current = issuer,
            None => return false,
        }
    }
    false
}

/// A star stands for one whole label.
fn fits(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) if host.parse::<IpAddr>().is_err() => {
            domain.eq_ignore_ascii_case(rest)
        }
        _ => pattern.eq_ignore_ascii_case(host),
    }
}

/// The subject's name counts only if there is no alternative name of the host's kind.
pub(super) fn names(certificate: &Certificate, host: &str) -> bool {
    let Ok(extension) = certificate.tbs_certificate.get::<SubjectAltName>() else {
        return false;
    };
    let alternatives = extension.map(|(_, names)| names.0).unwrap_or_default();
    let address = host.parse().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });

    let mut has_its_kind = false;
    for name in &alternatives {
        match name {
            GeneralName::DnsName(name) if fits(name.as_str(), host) => return true,
            GeneralName::IpAddress(bytes) if address.as_deref() == Some(bytes.as_bytes()) => {
                return true;
            }
            GeneralName::DnsName(_) => has_its_kind |= address.is_none(),
            GeneralName::IpAddress(_) => has_its_kind |= address.is_some(),
            _ => {}
        }
    }

    let mut attributes = certificate
        .tbs_certificate
        .subject
        .0
        .iter()
        .flat_map(|name| name.0.iter());
    let common = attributes.find(|attribute| attribute.oid == COMMON_NAME);
    !has_its_kind
        && common.is_some_and(|name| fits(&String::from_utf8_lossy(name.value.value()), host))
}

#[cfg(test)]
mod tests {
    use super::fits;

    #[test]
    fn a_star_stands_for_one_label_of_a_name() {
        assert!(fits("*.Example.net", "db.example.net"));
        assert!(!fits("*.example.net", "a.db.example.net"));
        assert!(!fits("*.example.net", "example.net"));
        assert!(!fits("*.0.0.1", "127.0.0.1"));
    }
}
