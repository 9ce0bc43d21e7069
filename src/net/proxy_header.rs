//! Reads the header of the PROXY protocol, versions 1 and 2.
//!
//! No byte past the header's end is consumed, so the stream can go straight on to TLS or a
//! frontend.

use std::io;
use std::net::SocketAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

const MAX_V1_LEN: usize = 107;
/// The length of a version 2 header's fixed part, whose last two bytes give the length of the rest.
const V2_FIXED_LEN: usize = 16;

/// Returns the client's address, or `None` for a connection that the proxy made on its own behalf.
pub(crate) async fn read_proxy_header(stream: &mut TcpStream) -> io::Result<Option<SocketAddr>> {
    let mut first = [0];
    match (stream.peek(&mut first).await?, first) {
        (0, _) => Err(io::ErrorKind::UnexpectedEof.into()),
        (_, [b'P']) => parse_proxy_header(&read_v1(stream).await?),
        (_, [b'\r']) => parse_proxy_header(&read_v2(stream).await?),
        _ => Err(invalid_header("the connection does not start with one")),
    }
}

fn invalid_header(error: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error.to_string())
}

/// Reads a text header. It peeks first, so as to consume nothing after the line's end.
async fn read_v1(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut line = [0; MAX_V1_LEN];
    let mut length = 0;
    while !line[..length].ends_with(b"\n") {
        let peeked = if length < MAX_V1_LEN { stream.peek(&mut line[length..]).await? } else { 0 };
        if peeked == 0 {
            return Err(invalid_header("its line does not end"));
        }
        let to_read = memchr::memchr(b'\n', &line[length..length + peeked])
            .map_or(peeked, |newline| newline + 1);
        length += stream.read_exact(&mut line[length..length + to_read]).await?;
    }
    Ok(line[..length].to_vec())
}

async fn read_v2(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; V2_FIXED_LEN];
    stream.read_exact(&mut bytes).await?;
    if !bytes.starts_with(v2::PROTOCOL_PREFIX) {
        return Err(invalid_header("its signature is wrong"));
    }
    bytes.resize(V2_FIXED_LEN + usize::from(u16::from_be_bytes([bytes[14], bytes[15]])), 0);
    stream.read_exact(&mut bytes[V2_FIXED_LEN..]).await?;
    Ok(bytes)
}

/// Parses a whole header of either version, with the same result as [`read_proxy_header`].
pub(crate) fn parse_proxy_header(bytes: &[u8]) -> io::Result<Option<SocketAddr>> {
    if bytes.starts_with(b"P") { parse_v1(bytes) } else { parse_v2(bytes) }
}

fn parse_v1(line: &[u8]) -> io::Result<Option<SocketAddr>> {
    // The parser slices text by byte offsets.
    if !line.is_ascii() {
        return Err(invalid_header("it is not ASCII"));
    }
    Ok(match v1::Header::try_from(line).map_err(invalid_header)?.addresses {
        v1::Addresses::Tcp4(addresses) => {
            Some((addresses.source_address, addresses.source_port).into())
        }
        v1::Addresses::Tcp6(addresses) => {
            Some((addresses.source_address, addresses.source_port).into())
        }
        v1::Addresses::Unknown => None,
    })
}

fn parse_v2(bytes: &[u8]) -> io::Result<Option<SocketAddr>> {
    let header = v2::Header::try_from(bytes).map_err(invalid_header)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(addresses)) => {
            Some((addresses.source_address, addresses.source_port).into())
        }
        (v2::Command::Proxy, v2::Addresses::IPv6(addresses)) => {
            Some((addresses.source_address, addresses.source_port).into())
        }
        _ => None,
    })
}
