//! Mutual TLS 1.3 on raw Ed25519 public keys (RFC 7250): no authority, and nothing to expire.

use std::sync::{Arc, OnceLock};

use proto::{Identity, PeerId};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, CipherSuite, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
};
use zeroize::Zeroizing;

const ALPN: &[u8] = b"holdfast/1";
/// The DER that comes before an Ed25519 public key, and before a private one (RFC 8410).
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// rustls discourages ring for its lack of post-quantum key exchange. All but the files of an
/// adopted mirror cross the wire under the owner's AES-256 keys already, and ring builds in a
/// fraction of the time.
#[allow(deprecated)]
pub fn provider() -> CryptoProvider {
    use ring::kx_group::{SECP256R1, SECP384R1, X25519};

    // The first is the one that is offered, and P-384 would cost ten times as much.
    CryptoProvider {
        kx_groups: vec![X25519, SECP256R1, SECP384R1],
        ..ring::default_provider()
    }
}

/// Makes every other user of rustls in this process, such as an HTTP client, use ring too.
pub fn share_crypto() {
    // This fails only if it has been done already.
    let _ = provider().install_default();
}

/// For QUIC, where the cipher runs over every byte at both ends. AES-128 is as strong as the key exchange, and
/// takes four rounds less.
fn quic_provider() -> Arc<CryptoProvider> {
    let mut provider = provider();
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

pub(crate) fn peer_id(presented: &[u8]) -> Option<PeerId> {
    let key = presented.strip_prefix(PUBLIC_PREFIX)?;
    Some(PeerId(key.try_into().ok()?))
}

pub(crate) fn credentials(identity: &Identity) -> Result<Arc<CertifiedKey>, Error> {
    let private = Zeroizing::new([PRIVATE_PREFIX, identity.secret().expose()].concat());
    let signer = ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&private[..]))?;

    let public = CertificateDer::from([PUBLIC_PREFIX, &identity.id().0].concat());
    Ok(Arc::new(CertifiedKey::new(vec![public], signer)))
}

/// Accepts the `pinned` key, or any key if there is none, once the peer has proved it.
#[derive(Debug, Default)]
pub(crate) struct KeyCheck {
    pub(crate) pinned: Option<PeerId>,
    /// The other key that was shown, for the error message.
    pub(crate) impostor: OnceLock<PeerId>,
}

impl KeyCheck {
    fn check_key(&self, presented: &[u8]) -> Result<(), Error> {
        let id = peer_id(presented).ok_or(CertificateError::BadEncoding)?;
        if self.pinned.is_some_and(|pinned| pinned != id) {
            self.impostor.get_or_init(|| id);
            return Err(CertificateError::ApplicationVerificationFailure.into());
        }
        Ok(())
    }
}

/// The methods that rustls asks of both kinds of verifier.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(
                message,
                &key.as_ref().into(),
                signature,
                &algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for KeyCheck {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_key(key)?;
        Ok(ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for KeyCheck {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_key(key)?;
        Ok(ClientCertVerified::assertion())
    }

    signature_checks!();
}

pub(crate) fn client(
    credentials: Arc<CertifiedKey>,
    check: Arc<KeyCheck>,
) -> Result<rustls::ClientConfig, Error> {
    let resolver = AlwaysResolvesClientRawPublicKeys::new(credentials);
    let mut config = rustls::ClientConfig::builder_with_provider(quic_provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(check)
        .with_client_cert_resolver(Arc::new(resolver));

    config.alpn_protocols = vec![ALPN.to_vec()];
    config.resumption = Resumption::disabled();
    config.enable_sni = false;
    Ok(config)
}

/// The handshake takes any client key. The node checks its list afterwards, when it can tell a
/// stranger why the connection ends.
pub(crate) fn server(identity: &Identity) -> Result<rustls::ServerConfig, Error> {
    let resolver = AlwaysResolvesServerRawPublicKeys::new(credentials(identity)?);
    let mut config = rustls::ServerConfig::builder_with_provider(quic_provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(Arc::new(KeyCheck::default()))
        .with_cert_resolver(Arc::new(resolver));

    config.alpn_protocols = vec![ALPN.to_vec()];
    config.send_tls13_tickets = 0;
    Ok(config)
}
