//! TLS towards PostgreSQL, by the options of its URLs. As with PostgreSQL's own client, a server's
//! certificate is checked only if the URL names an authority.

use std::sync::Arc;

use common::{Error, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres_rustls::MakeRustlsConnect;

type Verdict<T> = std::result::Result<T, rustls::Error>;

#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}

fn authorities(path: &str) -> Result<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(
        CertificateDer::pem_file_iter(path)
            .into_iter()
            .flatten()
            .flatten(),
    );

    if store.is_empty() {
        return Err(
            Error::refused(format!("cannot read a certificate from {path}"))
                .hint("sslrootcert names a PEM file"),
        );
    }
    Ok(store)
}

/// The connector for a URL, and the URL without the options that this has dealt with.
pub(crate) fn from_url(
    url: &str,
    provider: Arc<CryptoProvider>,
) -> Result<(String, MakeRustlsConnect)> {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let mut options = Vec::from_iter(query.split('&').filter(|option| !option.is_empty()));
    let root = options
        .iter()
        .find_map(|option| option.strip_prefix("sslrootcert="));

    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(Error::bug)?;
    let builder = match root {
        Some(path) => {
            options.retain(|option| {
                !option.starts_with("sslmode=") && !option.starts_with("sslrootcert=")
            });
            options.push("sslmode=require");
            builder.with_root_certificates(authorities(path)?)
        }
        None if options
            .iter()
            .any(|option| option.starts_with("sslmode=verify")) =>
        {
            return Err(Error::usage(
                "the catalog's URL names no authority to verify the server with",
            )
            .hint("add sslrootcert=FILE"));
        }
        None => builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyCertificate(
                provider.signature_verification_algorithms,
            ))),
    };

    let url = if options.is_empty() {
        base.to_owned()
    } else {
        format!("{base}?{}", options.join("&"))
    };
    Ok((url, MakeRustlsConnect::new(builder.with_no_client_auth())))
}
