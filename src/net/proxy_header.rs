//! The PROXY protocol header, versions 1 and 2. Reads no byte past its end.

use std::io;
use std::net::SocketAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

const LONGEST_V1: usize = 107;
const V2_FIXED: usize = 16;

/// The client's address, or `None` for a connection that the proxy made on its own behalf.
pub(crate) async fn read_proxy_header(stream: &mut TcpStream) -> io::Result<Option<SocketAddr>> {
    let mut first = [0];
    match (stream.peek(&mut first).await?, first) {
        (0, _) => Err(io::ErrorKind::UnexpectedEof.into()),
        (_, [b'P']) => parse_proxy_header(&read_text(stream).await?),
        (_, [b'\r']) => parse_proxy_header(&read_binary(stream).await?),
        _ => Err(invalid("the connection does not start with one")),
    }
}

fn invalid(error: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error.to_string())
}

async fn read_text(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let (mut line, mut length) = ([0; LONGEST_V1], 0);
    while !line[..length].ends_with(b"\n") {
        let peeked = if length < LONGEST_V1 { stream.peek(&mut line[length..]).await? } else { 0 };
        if peeked == 0 {
            return Err(invalid("its line does not end"));
        }
        let wanted =
            memchr::memchr(b'\n', &line[length..length + peeked]).map_or(peeked, |at| at + 1);
        length += stream.read_exact(&mut line[length..length + wanted]).await?;
    }
    Ok(line[..length].to_vec())
}

async fn read_binary(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; V2_FIXED];
    stream.read_exact(&mut bytes).await?;
    if !bytes.starts_with(v2::PROTOCOL_PREFIX) {
        return Err(invalid("its signature is wrong"));
    }
    bytes.resize(V2_FIXED + usize::from(u16::from_be_bytes([bytes[14], bytes[15]])), 0);
    stream.read_exact(&mut bytes[V2_FIXED..]).await?;
    Ok(bytes)
}

pub(crate) fn parse_proxy_header(bytes: &[u8]) -> io::Result<Option<SocketAddr>> {
    if bytes.starts_with(b"P") { parse_text(bytes) } else { parse_binary(bytes) }
}

fn parse_text(line: &[u8]) -> io::Result<Option<SocketAddr>> {
    // The parser slices text by byte offsets.
    let line =
        Some(line).filter(|line| line.is_ascii()).ok_or_else(|| invalid("it is not ASCII"))?;
    Ok(match v1::Header::try_from(line).map_err(invalid)?.addresses {
        v1::Addresses::Tcp4(own) => Some((own.source_address, own.source_port).into()),
        v1::Addresses::Tcp6(own) => Some((own.source_address, own.source_port).into()),
        v1::Addresses::Unknown => None,
    })
}

fn parse_binary(bytes: &[u8]) -> io::Result<Option<SocketAddr>> {
    let header = v2::Header::try_from(bytes).map_err(invalid)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(own)) => {
            Some((own.source_address, own.source_port).into())
        }
        (v2::Command::Proxy, v2::Addresses::IPv6(own)) => {
            Some((own.source_address, own.source_port).into())
        }
        _ => None,
    })
}
