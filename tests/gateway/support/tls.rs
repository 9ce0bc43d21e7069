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
        params.serial_number = Some(serial_number(name));
        let certificate = params.signed_by(&key, &self.0).unwrap();
        Identity {
            cert: certificate.pem(),
            key: key.serialize_pem(),
            der: certificate.der().to_vec(),
        }
    }

    /// Makes a list that revokes the certificates that were issued for `name`.
    pub(crate) fn revoke(&self, name: &str) -> rcgen::CertificateRevocationList {
        let revoked = rcgen::RevokedCertParams {
            serial_number: serial_number(name),
            revocation_time: rcgen::date_time_ymd(2020, 1, 1),
            reason_code: None,
            invalidity_date: None,
        };
        let params = rcgen::CertificateRevocationListParams {
            this_update: rcgen::date_time_ymd(2020, 1, 1),
            next_update: rcgen::date_time_ymd(2090, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: vec![revoked],
            key_identifier_method: rcgen::KeyIdMethod::Sha256,
        };
        params.signed_by(&self.0).unwrap()
    }

    /// Completes a handshake as a client that trusts only this CA and expects the host `name`.
    pub(crate) fn connect(&self, address: SocketAddr, name: &str) -> io::Result<TlsStream> {
        self.connect_with(rustls::DEFAULT_VERSIONS, address, name)
    }

    /// Does the same, and offers only these versions of TLS.
    pub(crate) fn connect_with(
        &self,
        versions: &[&'static rustls::SupportedProtocolVersion],
        address: SocketAddr,
        name: &str,
    ) -> io::Result<TlsStream> {
        self.handshake(versions, TcpStream::connect(address)?, name)
    }

    /// Does the same on a connection that is open already.
    pub(crate) fn handshake(
        &self,
        versions: &[&'static rustls::SupportedProtocolVersion],
        socket: TcpStream,
        name: &str,
    ) -> io::Result<TlsStream> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        );
        let config = builder
            .with_protocol_versions(versions)
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let connection =
            ClientConnection::new(Arc::new(config), name.to_owned().try_into().unwrap()).unwrap();
        let mut stream = StreamOwned::new(connection, socket);
        stream.sock.set_read_timeout(Some(TEST_TIMEOUT))?;
        stream.conn.complete_io(&mut stream.sock)?;
        Ok(stream)
    }
}

fn serial_number(name: &str) -> rcgen::SerialNumber {
    name.bytes().take(16).collect::<Vec<u8>>().into()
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
