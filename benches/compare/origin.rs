//! Origin servers that do as little as they can. A query for `many` and a number finds that many
//! records. Any other name, usually `u` and a number, finds one.

use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use memchr::memmem::find;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

/// A query for a name that starts with `slow` takes this long, and holds up its connection.
const SLOW_QUERY: Duration = Duration::from_millis(50);

/// Answers the first request in the input and returns its length, or `None` if it is incomplete.
type Handler = fn(&[u8], &mut Vec<u8>) -> Option<usize>;

/// Starts a server on the current runtime and returns its address.
pub(crate) fn serve(greeting: &'static str, handler: Handler) -> SocketAddr {
    serve_after(Duration::ZERO, greeting, handler)
}

/// Does the same for a server that answers whatever it has read only after this delay.
pub(crate) fn serve_after(delay: Duration, greeting: &'static str, handler: Handler) -> SocketAddr {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_nodelay(true).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = socket.listen(4096).unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut input = Vec::with_capacity(8192);
                let mut output = greeting.as_bytes().to_vec();
                while stream.write_all(&output).await.is_ok()
                    && stream.read_buf(&mut input).await.is_ok_and(|count| count > 0)
                {
                    let delay = if find(&input, b"=slow").is_some() { SLOW_QUERY } else { delay };
                    if !delay.is_zero() {
                        tokio::time::sleep(delay).await;
                    }
                    output.clear();
                    let mut consumed = 0;
                    while let Some(length) = handler(&input[consumed..], &mut output) {
                        consumed += length;
                    }
                    input.drain(..consumed);
                }
            });
        }
    });
    address
}

fn word_after<'a>(text: &'a [u8], start: &str) -> Option<&'a str> {
    let rest = &text[find(text, start.as_bytes())? + start.len()..];
    str::from_utf8(&rest[..rest.iter().position(|byte| !byte.is_ascii_alphanumeric())?]).ok()
}

pub(crate) fn ccso(input: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let line = &input[..=memchr::memchr(b'\n', input)?];
    if let Some(name) = word_after(line, "name=") {
        let count = name.strip_prefix("many").map_or(1, |count| count.parse().unwrap());
        _ = writeln!(out, "102:There were {count} matches to your request.");
        for index in 1..=count {
            _ = write!(
                out,
                "-200:{index}:        alias: a{index}\n-200:{index}:         name: {name} Okafor\n-200:{index}:        email: {name}@example.edu\n"
            );
        }
    } else if line.starts_with(b"fields") {
        for (id, name) in [(1, "alias"), (2, "name"), (3, "email")] {
            _ = write!(
                out,
                "-200:{id}:{name}:max 128 Indexed Lookup Public Default\n-200:{id}:{name}:The {name}.\n"
            );
        }
    }
    out.extend(b"200:Ok.\n");
    Some(line.len())
}

pub(crate) fn cnrp(input: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let request = &input[..find(input, b"</cnrp>")? + "</cnrp>".len()];
    let resource = word_after(request, "<commonname>").map(|name| {
        format!("<resourcedescriptor><commonname>{name} Okafor</commonname><id>a1</id><resourceuri>http://example.edu/</resourceuri><serviceref ref=\"s\"/><description/><property name=\"x-email\">{name}@example.edu</property></resourcedescriptor>")
    });
    let body = format!(
        "<?xml version=\"1.0\"?>\n<cnrp><results><service id=\"s\"><serviceuri>urn:example</serviceuri></service>{}</results></cnrp>\n",
        resource.unwrap_or_default()
    );
    _ = write!(
        out,
        "HTTP/1.1 200 OK\r\nContent-Type: application/xml\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    Some(request.len())
}

pub(crate) fn smqp(input: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let line = &input[..=memchr::memchr(b'\n', input)?];
    match line.first_chunk().unwrap_or(b"   ") {
        b"PUB" => {
            let end = find(input, b"\r\n.\r\n")?;
            _ = write!(out, "200-OK\r\n200 {} 7\r\n\r\n", word_after(line, "/a ")?);
            return Some(end + 5);
        }
        b"LOG" => out.extend(b"200 OK\r\n"),
        b"PAS" | b"NOO" => out.extend(b"200-OK\r\n200 Guid: g\r\n\r\n"),
        _ => {}
    }
    Some(line.len())
}
