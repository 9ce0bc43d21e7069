//! What must hold of each codec for any bytes: no panic, and what is written reads back the same.

use std::sync::Arc;

use bytes::BytesMut;

use super::{Charset, Framer, lines};
use crate::ir::text::normal_form;
use crate::ir::{Comparison, Fault, FaultKind, Relation};

fn relation() -> Arc<Relation> {
    Arc::new(Relation::new("People".to_owned(), vec!["Alias".to_owned(), "Name".to_owned()]))
}

fn frame(mut framer: impl Framer, bytes: &[u8]) {
    lines(bytes).for_each(|line| _ = framer.frame(line));
}

/// The bytes as the value of a record.
fn value(bytes: &[u8]) -> String {
    normal_form(&Charset::Auto.decode(bytes)).into_owned()
}

pub(crate) fn snqp(bytes: &[u8]) {
    use super::snqp::{Reply, ReplyFramer, ReplyWriter, parse_time, sql, whole_tuples};
    let text = Charset::Auto.decode(bytes);
    for select in sql::parse_block(&text).into_iter().flatten() {
        let bound = sql::bind(select, &[relation()], Comparison::Whole);
        bound
            .iter()
            .for_each(|query| query.predicate.for_each_term(&mut |term| _ = term.matches(&text)));
    }
    parse_time(&text.split(' ').collect::<Vec<_>>(), None);
    frame(ReplyFramer::default(), bytes);
    let whole = Reply::parse(bytes, Charset::Auto);
    whole.current_through();
    let (first, second) = bytes.split_at(whole_tuples(&bytes[..bytes.len() / 2]));
    let first = Reply::parse(first, Charset::Auto);
    let tuples = first.tuples.clone();
    let second = first.without_tuples().followed_by(second, Charset::Auto);
    assert_eq!(([tuples, second.tuples].concat(), second.stray), (whole.tuples, whole.stray));
    Fault::relayed(FaultKind::Error, &text);
    let (value, mut out) = (value(bytes), Vec::new());
    let mut writer = ReplyWriter { out: &mut out, charset: Charset::Auto };
    writer.status(351, "Follows");
    writer.attribute("Name", &value);
    writer.end_block();
    assert_eq!(Reply::parse(&out, Charset::Auto).tuples[0].get("Name"), value);
}

pub(crate) fn ccso(bytes: &[u8]) {
    use super::ccso::{
        Command, Listing, ReplyFramer, ReplyWriter, parse_fields, quoted, search_term,
        whole_entries, write_pattern,
    };
    let (text, relation) = (Charset::Auto.decode(bytes), relation());
    for argument in Command::parse(&text).into_iter().flatten().flat_map(|own| own.arguments) {
        search_term(&relation, relation.common_name, &argument.value, argument.quoted)
            .for_each_term(&mut |term| {
                term.matches(&text);
                write_pattern(&term.pattern, Charset::Auto, true, &mut String::new());
            });
    }
    frame(ReplyFramer, bytes);
    parse_fields(bytes, Charset::Auto);
    let whole = Listing::parse(bytes, Charset::Auto);
    let (first, second) = bytes.split_at(whole_entries(&bytes[..bytes.len() / 2]));
    let first = Listing::default().followed_by(first, Charset::Auto, false);
    let entries = first.entries.clone();
    let second = first.without_entries().followed_by(second, Charset::Auto, true);
    assert_eq!([entries, second.entries].concat(), whole.entries);
    assert_eq!((second.complaints, second.end), (whole.complaints, whole.end));
    let (value, mut out) = (value(bytes), Vec::new());
    let line = format!("query name={}", quoted(&value, true));
    let command = Command::parse(&line).ok().flatten();
    assert_eq!(command.map(|mut own| own.arguments.remove(0).value), Some(value.as_str().into()));
    let mut writer = ReplyWriter { out: &mut out, charset: Charset::Auto };
    writer.field(-200, 1, "name", 9, &value);
    writer.ok();
    assert_eq!(Listing::parse(&out, Charset::Auto).entries[0].get("name"), value);
}

pub(crate) fn cnrp(bytes: &[u8]) {
    use super::cnrp::{Request, Results, ResultsWriter, parse_go};
    _ = Request::parse(bytes);
    Results::parse(bytes);
    parse_go(&Charset::Auto.decode(bytes));
    let value = value(bytes)
        .replace(|c| (c < ' ' && c != '\n') || matches!(c, '\u{fffe}' | '\u{ffff}'), "?");
    let mut writer = ResultsWriter::new();
    writer.descriptor(0, [&value, "", "", ""], std::iter::empty());
    assert_eq!(Results::parse(&writer.finish()).descriptors[0].common_name, value);
}

pub(crate) fn smqp(bytes: &[u8]) {
    use super::smqp::{
        Command, Decoder, Event, Listed, LoginFramer, Message, Notice, Part, parse_timeout,
    };
    let (mut decoder, mut input) = (Decoder::new(1 << 20), BytesMut::from(bytes));
    while let Ok(Some(command)) = decoder.command(&mut input) {
        // A time is written to a hundredth of a second.
        for command in
            command.into_iter().filter(|own| !matches!(own, Command::Subscribe(.., Some(_))))
        {
            let mut out = Vec::new();
            command.write(&mut out);
            let again = Decoder::new(1 << 20).command(&mut out[..].into());
            assert!(again == Ok(Some(Ok(command))), "{}", out.escape_ascii());
        }
    }
    for (expects_messages, opaque) in [(false, false), (true, false), (false, true)] {
        let (mut decoder, mut input) = (Decoder::new(1 << 20), BytesMut::from(bytes));
        (decoder.expects_messages, decoder.opaque) = (expects_messages, opaque);
        while let Ok(Some(_)) = decoder.event(&mut input) {}
    }
    frame(LoginFramer, bytes);
    let text = Charset::Auto.decode(bytes);
    _ = (Listed::parse(&text), parse_timeout(&text));
    let message =
        Message { parts: vec![Part::new("text/plain", bytes.to_vec()); 2], ..Message::default() };
    let (notice, mut out) =
        (Notice::Message { topic: "/a".to_owned(), message: Arc::new(message) }, Vec::new());
    notice.write(&mut out);
    let read = Decoder::new(1 << 20).event(&mut out[..].into());
    assert!(matches!(read, Ok(Some(Event::Notice(read))) if read == notice));
}

pub(crate) fn whois(bytes: &[u8]) {
    use super::whois::cip::{Changes, Transfer, parse_time};
    use super::whois::{Reply, ReplyFramer, Request, Writer};
    let text = Charset::Auto.decode(bytes);
    _ = (Request::parse(&text), parse_time(&text));
    frame(ReplyFramer::default(), bytes);
    Reply::parse(bytes, Charset::Auto).blocks.iter().for_each(|block| _ = block.referral());
    for report in Changes::parse_all(bytes).into_iter().flatten() {
        for transfer in [Transfer::EightBit, Transfer::Base64, Transfer::QuotedPrintable] {
            _ = Changes::parse_all(&report.write(transfer));
        }
    }
    let (value, mut writer) = (value(bytes), Writer::default());
    writer.block("FULL People A b", [("Name", &value)]);
    assert_eq!(Reply::parse(writer.0.as_bytes(), Charset::Auto).blocks[0].row.get("Name"), value);
}
