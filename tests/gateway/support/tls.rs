//! Certificates, and a TLS client.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::{Folder, TEST_TIMEOUT};

/// A self-signed certificate authority.
pub(crate) struct CertAuthority(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key in PEM, and the certificate again in DER.
pub(crate) struct Identity {
    pub cert: String,
    pub key: String,
    pub der: Vec<u8>,
}

/// A blocking TLS client connection.
pub(crate) type TlsStream = StreamOwned<ClientConnection, TcpStream>;

impl CertAuthority {
    /// Makes a CA whose certificate is also valid for the host `name`, as one from `openssl req
    /// -x509` would be.
    pub(crate) fn new(name: &str) -> Self {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub(crate) fn pem(&self) -> String {
        self.0.pem()
    }

    /// Returns the CA's certificate and key.
    pub(crate) fn ca_identity(&self) -> Identity {
        Identity { cert: self.pem(), key: self.0.key().serialize_pem(), der: self.0.der().to_vec() }
    }

    /// Issues a certificate for `name` that is valid until the start of `year`.
    pub(crate) fn issue(&self, name: &str, year: i32) -> Identity {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        let key = KeyPair::generate().unwrap();
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        let certificate = params.signed_by(&key, &self.0).unwrap();
        Identity {
            cert: certificate.pem(),
            key: key.serialize_pem(),
            der: certificate.der().to_vec(),
        }
    }

    /// Completes a handshake as a client that trusts only this CA and expects the host `name`.
    pub(crate) fn connect(&self, address: SocketAddr, name: &str) -> io::Result<TlsStream> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        );
        let config = builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let connection =
            ClientConnection::new(Arc::new(config), name.to_owned().try_into().unwrap()).unwrap();
        let mut stream = StreamOwned::new(connection, TcpStream::connect(address)?);
        stream.sock.set_read_timeout(Some(TEST_TIMEOUT))?;
        stream.conn.complete_io(&mut stream.sock)?;
        Ok(stream)
    }
}

impl Identity {
    /// Saves `NAME.pem` and `NAME.key`.
    pub(crate) fn save(&self, folder: Folder, name: &str) -> Folder {
        folder.with(&format!("{name}.pem"), &self.cert).with(&format!("{name}.key"), &self.key)
    }
}

/// Sends the request, shuts the sending side, and returns all that comes back.
pub(crate) fn finish(mut stream: TlsStream, request: &str) -> String {
    stream.write_all(request.as_bytes()).unwrap();
    stream.conn.send_close_notify();
    stream.flush().unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    reply
}
