//! TLS and transport settings. Neither side offers ALPN, as Iggy's clients offer none.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use napi::bindgen_prelude::Buffer;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use quinn::rustls::crypto::{
    ring, verify_tls12_signature, verify_tls13_signature, WebPkiSupportedAlgorithms,
};
use quinn::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use quinn::rustls::server::{ResolvesServerCertUsingSni, WebPkiClientVerifier};
use quinn::rustls::{self, DigitallySignedStruct, RootCertStore, SignatureScheme};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Ten packets are sent at once, and together must fit the 64 KiB of a UDP datagram.
const MAX_PACKET_BYTES: u16 = 6000;
const STREAM_WINDOW_BYTES: u32 = 512 * 1024;
const SEND_WINDOW_BYTES: u64 = 2 * 1024 * 1024;
/// Each way, for a server's connection, until the broker has found memory for more.
const NARROW_WINDOW_BYTES: u32 = 32 * 1024;
/// All clients share one socket, and the usual 208 KiB hold less than one of their windows.
const SOCKET_BUFFER_BYTES: usize = 4 * 1024 * 1024;
/// They are served in turn, but a client need not wait for leave to open its next one.
const MAX_STREAMS: u32 = 8;
const MAX_WAITING_HANDSHAKES: usize = 256;
const MAX_WAITING_HANDSHAKE_BYTES: u64 = 4 * 1024 * 1024;
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// DER, with the key as PKCS #8.
pub struct Identity {
    pub chain: Vec<Buffer>,
    pub key: Buffer,
}

// Deprecated for having no post-quantum key exchange; the provider that has one is far slower to build.
#[allow(deprecated)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn certificates(list: Vec<Buffer>) -> Vec<CertificateDer<'static>> {
    list.iter().map(|der| der.to_vec().into()).collect()
}

fn private_key(der: Buffer) -> PrivateKeyDer<'static> {
    PrivateKeyDer::Pkcs8(der.to_vec().into())
}

fn roots(authorities: Vec<Buffer>) -> RootCertStore {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates(authorities));
    store
}

fn transport(peer_streams: u32) -> quinn::TransportConfig {
    let mut discovery = quinn::MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_PACKET_BYTES);
    let mut config = quinn::TransportConfig::default();
    config
        .max_concurrent_bidi_streams(peer_streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .send_window(SEND_WINDOW_BYTES)
        .keep_alive_interval(Some(KEEP_ALIVE))
        .mtu_discovery_config(Some(discovery));
    config
}

/// A system that allows less only drops more packets under load.
pub fn widen_buffers(socket: &UdpSocket) {
    let socket = socket2::SockRef::from(socket);
    let _ = socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES);
    let _ = socket.set_send_buffer_size(SOCKET_BUFFER_BYTES);
}

pub fn endpoint() -> quinn::EndpointConfig {
    let mut config = quinn::EndpointConfig::default();
    config.max_udp_payload_size(MAX_PACKET_BYTES).expect("the size is one that QUIC allows");
    config
}

/// A client certificate is optional here, but one that is shown must come from an authority.
pub fn server(identity: Option<Identity>, client_authorities: Vec<Buffer>) -> Result<quinn::ServerConfig> {
    let verifier = if client_authorities.is_empty() {
        WebPkiClientVerifier::no_client_auth()
    } else {
        WebPkiClientVerifier::builder_with_provider(roots(client_authorities).into(), provider())
            .allow_unauthenticated()
            .build()?
    };
    let builder = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(verifier);
    let tls = match identity {
        Some(Identity { chain, key }) => builder.with_single_cert(certificates(chain), private_key(key))?,
        None => builder.with_cert_resolver(Arc::new(ResolvesServerCertUsingSni::new())),
    };
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
    let mut narrow = transport(MAX_STREAMS);
    narrow.receive_window(NARROW_WINDOW_BYTES.into()).send_window(NARROW_WINDOW_BYTES.into());
    config
        .transport_config(Arc::new(narrow))
        .max_incoming(MAX_WAITING_HANDSHAKES)
        .incoming_buffer_size_total(MAX_WAITING_HANDSHAKE_BYTES);
    Ok(config)
}

/// Without `authorities`, any certificate is taken.
pub fn client(authorities: Option<Vec<Buffer>>, identity: Option<Identity>) -> Result<quinn::ClientConfig> {
    let builder = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?;
    let builder = match authorities {
        Some(authorities) => builder.with_root_certificates(roots(authorities)),
        None => {
            let verifier = AnyCertificate(provider().signature_verification_algorithms);
            builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
        }
    };
    let tls = match identity {
        Some(Identity { chain, key }) => {
            builder.with_client_auth_cert(certificates(chain), private_key(key))?
        }
        None => builder.with_no_client_auth(),
    };
    let mut config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
    config.transport_config(Arc::new(transport(0)));
    Ok(config)
}

#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

type Verified<T> = std::result::Result<T, rustls::Error>;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Verified<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
