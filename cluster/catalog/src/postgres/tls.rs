//! TLS towards PostgreSQL: whether there is any, what is verified, and the client's own certificate.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use common::{Error, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use tokio_postgres_rustls::MakeRustlsConnect;
use x509_cert::crl::CertificateList;
use x509_cert::der::Decode;
use x509_cert::{Certificate, Version};

use super::certificates;
use super::settings::{Settings, in_the_home};

type Verdict<T> = std::result::Result<T, rustls::Error>;

/// `sslmode`, the weakest first.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone)]
pub(super) struct Tls {
    pub(super) mode: Mode,
    pub(super) connector: MakeRustlsConnect,
}

#[derive(Debug)]
struct Verifier {
    mode: Mode,
    /// With none, any certificate will do.
    roots: Vec<CertificateDer<'static>>,
    revoked: Vec<CertificateList>,
    algorithms: WebPkiSupportedAlgorithms,
}

fn parse(certificate: &CertificateDer) -> Verdict<Certificate> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

fn parse_all(certificates: &[CertificateDer]) -> Vec<Certificate> {
    certificates.iter().flat_map(parse).collect()
}

impl Verifier {
    fn verify_chain(
        &self,
        server: &CertificateDer,
        sent: &[CertificateDer],
        now: UnixTime,
    ) -> Verdict<()> {
        let parsed = parse(server)?;
        if !certificates::is_current(&parsed, now) {
            return Err(CertificateError::Expired.into());
        }
        if self.roots.iter().any(|root| root == server) {
            return Ok(());
        }

        let algorithms = self.algorithms.all;
        if parsed.tbs_certificate.version == Version::V1 {
            let roots = parse_all(&self.roots);
            if certificates::leads_to_a_root(&parsed, &parse_all(sent), &roots, now, algorithms) {
                return Ok(());
            }
            return Err(CertificateError::UnknownIssuer.into());
        }

        let is_current = |root: &&CertificateDer| {
            parse(root).is_ok_and(|root| certificates::is_current(&root, now))
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.roots.iter().filter(is_current).cloned());
        verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(server)?,
            &roots,
            sent,
            now,
            algorithms,
        )
    }

    /// If there is any list, each certificate that the server shows must have one of its own authority.
    fn verify_standing(&self, shown: &[Certificate], now: UnixTime) -> Verdict<()> {
        if self.revoked.is_empty() {
            return Ok(());
        }

        let authorities = [shown, &parse_all(&self.roots)].concat();
        for certificate in shown {
            let lists = || self.revoked.iter();
            if lists().any(|list| certificates::is_revoked(certificate, list)) {
                return Err(CertificateError::Revoked.into());
            }
            if !lists().any(|list| {
                certificates::speaks_for(list, certificate, &authorities, now, self.algorithms.all)
            }) {
                return Err(CertificateError::UnknownRevocationStatus.into());
            }
        }
        Ok(())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        server: &CertificateDer,
        sent: &[CertificateDer],
        host: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        if self.roots.is_empty() {
            return Ok(ServerCertVerified::assertion());
        }
        self.verify_chain(server, sent, now)?;

        let server = parse(server)?;
        let shown = [vec![server.clone()], parse_all(sent)].concat();
        self.verify_standing(&shown, now)?;

        if self.mode == Mode::VerifyFull && !certificates::names(&server, &host.to_str()) {
            return Err(CertificateError::NotValidForName.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        let known = self
            .algorithms
            .mapping
            .iter()
            .find(|(scheme, _)| *scheme == signature.scheme);
        let algorithms = known.map_or(&[][..], |(_, algorithms)| algorithms);

        if certificates::has_signed(
            &parse(certificate)?,
            message,
            signature.signature(),
            algorithms,
        ) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        let key = certificates::public_key(&parse(certificate)?);
        verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn wanted_mode(settings: &Settings) -> Result<Mode> {
    let trusts_the_system = settings.get("sslrootcert") == Some("system");
    let mode = match settings.get("sslmode") {
        None if trusts_the_system => Mode::VerifyFull,
        Some("disable") => Mode::Disable,
        Some("allow") => Mode::Allow,
        Some("prefer") | None => Mode::Prefer,
        Some("require") => Mode::Require,
        Some("verify-ca") => Mode::VerifyCa,
        Some("verify-full") => Mode::VerifyFull,
        Some(other) => {
            return Err(Error::usage(format!("the catalog's sslmode is {other:?}"))
                .hint("use disable, allow, prefer, require, verify-ca or verify-full"));
        }
    };

    if trusts_the_system && mode != Mode::VerifyFull {
        return Err(Error::usage("sslrootcert=system needs sslmode=verify-full")
            .hint("anyone can get a certificate from the system's authorities, so its name must be checked"));
    }
    Ok(mode)
}

/// The file that a keyword names, or else the one of this `name` in `~/.postgresql`, if that exists.
fn file(settings: &Settings, keyword: &str, name: &str) -> Option<PathBuf> {
    let usual = Some(in_the_home(".postgresql").join(name)).filter(|path| path.exists());
    settings.get(keyword).map(PathBuf::from).or(usual)
}

fn read_all<T: PemObject>(path: &Path, what: &str, keyword: &str) -> Result<Vec<T>> {
    let found = Vec::from_iter(
        T::pem_file_iter(path)
            .into_iter()
            .flatten()
            .map_while(|item| item.ok()),
    );
    if found.is_empty() {
        return Err(
            Error::refused(format!("cannot read {what} from {}", path.display()))
                .hint(format!("{keyword} names a PEM file that is not encrypted")),
        );
    }
    Ok(found)
}

fn roots(settings: &Settings, mode: Mode) -> Result<Vec<CertificateDer<'static>>> {
    let roots = match (
        settings.get("sslrootcert"),
        file(settings, "sslrootcert", "root.crt"),
    ) {
        _ if mode == Mode::Disable => Vec::new(),
        (None, _) if mode < Mode::Require => Vec::new(),
        (Some("system"), _) => rustls_native_certs::load_native_certs().certs,
        (_, Some(path)) => read_all(&path, "a certificate", "sslrootcert")?,
        (_, None) => Vec::new(),
    };

    if roots.is_empty() && mode >= Mode::VerifyCa {
        return Err(
            Error::usage("there is no authority to verify the catalog's server with").hint(
                "add sslrootcert=FILE or sslrootcert=system to its URL, or set PGSSLROOTCERT",
            ),
        );
    }
    Ok(roots)
}

fn revocations(settings: &Settings) -> Result<Vec<CertificateList>> {
    let Some(path) = file(settings, "sslcrl", "root.crl") else {
        return Ok(Vec::new());
    };

    let lists: Vec<CertificateRevocationListDer> = read_all(&path, "a revocation list", "sslcrl")?;
    let parsed = lists.iter().map(|list| CertificateList::from_der(list));
    parsed
        .collect::<std::result::Result<_, _>>()
        .map_err(|error| {
            Error::refused(format!(
                "cannot read the revocation list in {}: {error}",
                path.display()
            ))
            .hint("make it again, with a CRL number")
        })
}

fn own_certificate(settings: &Settings, provider: &CryptoProvider) -> Result<Option<CertifiedKey>> {
    let Some(path) = file(settings, "sslcert", "postgresql.crt") else {
        return Ok(None);
    };
    let chain = read_all(&path, "a certificate", "sslcert")?;

    let path = file(settings, "sslkey", "postgresql.key").unwrap_or(path);
    let refusal =
        |why: String| Error::refused(format!("cannot use the key in {}: {why}", path.display()));
    let key: PrivateKeyDer = read_all(&path, "a key", "sslkey")?.remove(0);
    if path.metadata()?.permissions().mode() & 0o007 != 0 {
        return Err(refusal("anyone can read it".into()).hint("run `chmod 600` on it"));
    }

    let key = provider.key_provider.load_private_key(key);
    let key =
        key.map_err(|error| refusal(error.to_string()).hint("use an RSA, ECDSA or Ed25519 key"))?;
    Ok(Some(CertifiedKey::new(chain, key)))
}

impl Tls {
    pub(super) fn new(settings: &Settings, provider: Arc<CryptoProvider>) -> Result<Tls> {
        let mode = wanted_mode(settings)?;
        let verifier = Verifier {
            mode,
            roots: roots(settings, mode)?,
            revoked: revocations(settings)?,
            algorithms: provider.signature_verification_algorithms,
        };
        let is_verified = mode == Mode::Require && !verifier.roots.is_empty();
        let own = own_certificate(settings, &provider)?;

        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(Error::bug)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match own {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];

        Ok(Tls {
            mode: if is_verified { Mode::VerifyCa } else { mode },
            connector: MakeRustlsConnect::new(config),
        })
    }
}
