//! `nomengate mail` finds the query in mails as mail programs write them.

use std::fs::File;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::doubles::{Double, latin1};
use crate::support::Protocol::Cnrp;
use crate::support::{Folder, Output, binary, people};

const NEW: &str = "<cnrp><query><commonname>Varga Béla</commonname></query></cnrp>";
const OLD: &str = "<cnrp><query><commonname>Thorne</commonname></query></cnrp>";
const PLAIN: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";

/// Returns the document that the server receives for a mail with this body.
fn document_sent(content_type: &str, body: &str) -> String {
    let server = Double::start(Cnrp, |conn| {
        let mut length = 0;
        loop {
            let line = conn.line()?.to_lowercase();
            match line.strip_prefix("content-length: ") {
                Some(number) => length = number.parse().unwrap(),
                None if line.is_empty() => break,
                None => {}
            }
        }
        let mut document = vec![0; length];
        std::io::Read::read_exact(&mut conn.reader, &mut document)?;
        let reply = "HTTP/1.1 200 OK\r\nContent-Type: application/xml\r\nContent-Length: 23\r\n\r\n\
            <cnrp><results/></cnrp>";
        conn.answer(&String::from_utf8_lossy(&document), reply.as_bytes())
    });
    send(&server, content_type, body);
    server.searches().pop().unwrap()
}

fn send(server: &Double, content_type: &str, body: &str) -> String {
    let mail = format!(
        "From: ann@example.org\nTo: cnrp@example.edu\nContent-Type: {content_type}\n\n{body}\n"
    );
    let folder = Folder::new().with("mail", mail.replace('\n', "\r\n"));
    let mail = File::open(folder.path("mail")).unwrap();
    let output = Output::of(binary().args(["mail", &server.location()]).stdin(mail));
    assert_eq!(output.status, 0, "{}", output.stderr);
    output.stdout
}

fn as_html(text: &str) -> String {
    text.replace('<', "&lt;").replace('>', "&gt;")
}

/// Returns a multipart body with the boundary `b`, which quotes [`OLD`] and has the file attached.
fn with_attachment(file: &[u8]) -> String {
    format!(
        "--b\nContent-Type: text/plain\n\nSee the file.\n> {OLD}\n\
         --b\nContent-Type: application/octet-stream\nContent-Transfer-Encoding: base64\n\nAAEC\n\
         --b\nContent-Type: application/octet-stream; name=query.cnrp\n\
         Content-Transfer-Encoding: base64\n\n{}\n--b--",
        STANDARD.encode(file)
    )
}

#[test]
fn no_break_spaces_are_spaces() {
    for (content_type, body) in [
        (HTML, format!("<p>&nbsp;{}</p>", as_html(NEW).replace(' ', "&nbsp;"))),
        (PLAIN, NEW.replace(' ', "\u{a0}")),
        (PLAIN, NEW.replace(' ', "&nbsp;")),
    ] {
        assert_eq!(document_sent(content_type, &body), NEW, "{body}");
    }
}

#[test]
fn flowed_lines_are_joined() {
    for (parameters, body) in [
        ("format=flowed", NEW.replace(' ', " \n")),
        ("Format=Flowed; DelSp=Yes", NEW.replace(' ', "  \n").replace("monn", "mon \nn")),
        ("format=flowed; delsp=yes", NEW.replace("query>", "query \n >")),
        ("format=flowed", format!("> {OLD} \n{NEW}")),
        ("format=flowed", format!(">> {OLD}\n> {}", NEW.replace(' ', " \n> "))),
    ] {
        assert_eq!(document_sent(&format!("{PLAIN}; {parameters}"), &body), NEW, "{body}");
    }
}

#[test]
fn the_query_that_is_quoted_least_is_asked() {
    let (new, old) = (as_html(NEW), as_html(OLD));
    for (content_type, body) in [
        (PLAIN, format!("{NEW}\n\nAnn wrote:\n> {OLD}")),
        (PLAIN, format!("To <cnrp@example.edu> Ann wrote:\n> {OLD}\n\nMy <cnrp> query:\n{NEW}")),
        (PLAIN, format!("{NEW}\n\n-----Original Message-----\n{OLD}")),
        (PLAIN, format!("Again, please.\n> > {OLD}\n> {NEW}")),
        (PLAIN, format!("<cnrp><results/></cnrp>\n{NEW}")),
        (HTML, format!("<BLOCKQUOTE type=cite><div>{old}</div></BLOCKQUOTE><div>{new}</div>")),
        (HTML, format!("<div>&gt; {old}</div><div>{new}</div>")),
    ] {
        assert_eq!(document_sent(content_type, &body), NEW, "{body}");
    }
}

#[test]
fn an_unfinished_query_is_not_replaced_by_a_quoted_one() {
    let unfinished = NEW.strip_suffix("</cnrp>").unwrap();
    assert_eq!(document_sent(PLAIN, &format!("> {OLD}\n{unfinished}")), unfinished);
}

#[test]
fn an_attached_file_of_unknown_type_is_the_query() {
    let declared = format!("\u{feff}<?xml version='1.0' encoding='UTF-16'?>{NEW}");
    let utf16: Vec<u8> = declared.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [NEW.into(), format!("\u{feff}{NEW}").into(), latin1(NEW), utf16] {
        assert_eq!(document_sent("multipart/mixed; boundary=b", &with_attachment(&file)), NEW);
    }
}

#[test]
fn a_file_that_holds_no_query_is_passed_over() {
    let server = Double::of(Cnrp, people("far"));
    let reply = send(&server, "multipart/mixed; boundary=b", &with_attachment(b"a signature"));
    assert!(reply.contains("far4"), "{reply}");
}
