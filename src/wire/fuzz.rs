//! The fuzz checks of the codecs.
//!
//! For any input, no parser may panic, a reply parsed in two chunks must equal the same reply
//! parsed at once, and whatever a writer produces must parse back to the same value.

use std::sync::Arc;

use bytes::BytesMut;

use super::{Charset, Framer, escape_controls, lines};
use crate::ir::text::normalize;
use crate::ir::{Comparison, Fault, FaultKind, Relation};

fn relation() -> Arc<Relation> {
    Arc::new(Relation::new("People".to_owned(), vec!["Alias".to_owned(), "Name".to_owned()]))
}

fn run_framer(mut framer: impl Framer, bytes: &[u8]) {
    for line in lines(bytes) {
        framer.frame(line);
    }
}

/// Converts the bytes to a value that a record could hold.
fn record_value(bytes: &[u8]) -> String {
    normalize(&Charset::Auto.decode(bytes)).into_owned()
}

/// Checks the SQL parser and the SNQP reply codec.
pub(crate) fn snqp(bytes: &[u8]) {
    use super::snqp::{Reply, ReplyFramer, ReplyWriter, complete_tuples_len, parse_time, sql};
    let text = Charset::Auto.decode(bytes);
    for select in sql::parse_block(&text).into_iter().flatten() {
        if let Ok(query) = sql::bind(select, &[relation()], Comparison::Whole) {
            query.predicate.for_each_term(&mut |term| _ = term.matches(&text));
        }
    }
    parse_time(&text.split(' ').collect::<Vec<_>>(), None);
    run_framer(ReplyFramer::default(), bytes);

    let whole = Reply::parse(bytes, Charset::Auto);
    whole.current_through();
    let (first, second) = bytes.split_at(complete_tuples_len(&bytes[..bytes.len() / 2]));
    let first = Reply::parse(first, Charset::Auto);
    let tuples = first.tuples.clone();
    let second = first.without_tuples().parse_chunk(second, Charset::Auto);
    assert_eq!(
        ([tuples, second.tuples].concat(), second.unexpected_line),
        (whole.tuples, whole.unexpected_line)
    );
    Fault::parse_relayed(FaultKind::Error, &text);

    let value = record_value(bytes);
    let mut out = Vec::new();
    let mut writer = ReplyWriter { out: &mut out, charset: Charset::Auto };
    writer.status(351, "Follows");
    writer.attribute("Name", &value);
    writer.end_block();
    assert_eq!(Reply::parse(&out, Charset::Auto).tuples[0].get("Name"), escape_controls(&value));
}

/// Checks the CCSO command parser and reply codec.
pub(crate) fn ccso(bytes: &[u8]) {
    use super::ccso::{
        Command, QiCommand, Reply, ReplyFramer, ReplyWriter, complete_entries_len, parse_fields,
        parse_search_term, quote_value, split_replies,
    };
    let text = Charset::Auto.decode(bytes);
    let relation = relation();
    if let Ok(Some(command)) = Command::parse(&text) {
        for argument in command.arguments {
            let predicate = parse_search_term(
                &relation,
                relation.common_name,
                &argument.value,
                argument.quoted,
            );
            predicate.for_each_term(&mut |term| {
                term.matches(&text);
            });
        }
    }
    if let Ok(command) = QiCommand::parse(bytes) {
        let line = command.to_line();
        assert_eq!(lines(&line).count(), 1);
        assert_eq!(QiCommand::parse(&line).map(|again| again.to_line()), Ok(line));
    }
    assert_eq!(split_replies(bytes).collect::<Vec<_>>().concat(), bytes);
    run_framer(ReplyFramer::default(), bytes);
    parse_fields(bytes, Charset::Auto);

    let whole = Reply::parse(bytes, Charset::Auto);
    let (first, second) = bytes.split_at(complete_entries_len(&bytes[..bytes.len() / 2]));
    let first = Reply::default().parse_chunk(first, Charset::Auto, false);
    let entries = first.entries.clone();
    let second = first.without_entries().parse_chunk(second, Charset::Auto, true);
    assert_eq!([entries, second.entries].concat(), whole.entries);
    assert_eq!((second.errors, second.final_status), (whole.errors, whole.final_status));

    let value = record_value(bytes);
    let line = format!("query name={}", quote_value(&value, true));
    let command = Command::parse(&line).ok().flatten();
    assert_eq!(
        command.map(|mut command| command.arguments.remove(0).value),
        Some(value.as_str().into())
    );
    let mut out = Vec::new();
    let mut writer = ReplyWriter { out: &mut out, charset: Charset::Auto };
    writer.field(-200, 1, "name", 9, &value);
    writer.ok();
    assert_eq!(Reply::parse(&out, Charset::Auto).entries[0].get("name"), escape_controls(&value));
}

/// Checks the CNRP document codecs and the `go:` URI parser.
pub(crate) fn cnrp(bytes: &[u8]) {
    use super::cnrp::{Request, Results, ResultsWriter, parse_go_uri};
    _ = Request::parse(bytes);
    Results::parse(bytes);
    parse_go_uri(&Charset::Auto.decode(bytes));

    let value = record_value(bytes).replace(['\u{fffe}', '\u{ffff}'], "?");
    let mut writer = ResultsWriter::new();
    writer.descriptor(0, [&value, "", "", ""], std::iter::empty());
    assert_eq!(
        Results::parse(&writer.finish()).descriptors[0].common_name,
        escape_controls(&value)
    );
}

/// Checks the SMQP decoder and writers.
pub(crate) fn smqp(bytes: &[u8]) {
    use super::smqp::{
        Command, Decoder, Event, LoginFramer, Message, Notification, Part, TopicListing,
        parse_timeout,
    };
    let mut decoder = Decoder::new(1 << 20);
    let mut input = BytesMut::from(bytes);
    while let Ok(Some(parsed)) = decoder.decode_command(&mut input) {
        let Ok(command) = parsed else { continue };
        // A time is written to a hundredth of a second, so it may not parse back the same.
        if matches!(command, Command::Subscribe(.., Some(_))) {
            continue;
        }
        let mut out = Vec::new();
        command.write(&mut out);
        let reparsed = Decoder::new(1 << 20).decode_command(&mut out[..].into());
        assert!(reparsed == Ok(Some(Ok(command))), "{}", out.escape_ascii());
    }
    for (expects_messages, opaque) in [(false, false), (true, false), (false, true)] {
        let mut decoder = Decoder::new(1 << 20);
        decoder.expects_messages = expects_messages;
        decoder.opaque = opaque;
        let mut input = BytesMut::from(bytes);
        while let Ok(Some(_)) = decoder.decode_event(&mut input) {}
    }
    run_framer(LoginFramer, bytes);
    let text = Charset::Auto.decode(bytes);
    _ = TopicListing::parse(&text);
    _ = parse_timeout(&text);

    let message =
        Message { parts: vec![Part::new("text/plain", bytes.to_vec()); 2], ..Message::default() };
    let notification = Notification::Message { topic: "/a".to_owned(), message: Arc::new(message) };
    let mut out = Vec::new();
    notification.write(&mut out);
    let event = Decoder::new(1 << 20).decode_event(&mut out[..].into());
    assert!(matches!(event, Ok(Some(Event::Notification(reparsed))) if reparsed == notification));
}

/// Checks the WHOIS++ request parser, the reply codec and the CIP report codec.
pub(crate) fn whois(bytes: &[u8]) {
    use super::whois::cip::{CentroidChanges, TransferEncoding, parse_time};
    use super::whois::{Reply, ReplyFramer, ReplyWriter, Request};
    let text = Charset::Auto.decode(bytes);
    _ = Request::parse(&text);
    parse_time(&text);
    run_framer(ReplyFramer::default(), bytes);
    for block in Reply::parse(bytes, Charset::Auto).blocks {
        block.referral();
    }
    for report in CentroidChanges::parse_all(bytes).into_iter().flatten() {
        for encoding in [
            TransferEncoding::EightBit,
            TransferEncoding::Base64,
            TransferEncoding::QuotedPrintable,
        ] {
            _ = CentroidChanges::parse_all(&report.to_bytes(encoding));
        }
    }

    let value = record_value(bytes);
    let mut writer = ReplyWriter::default();
    writer.block("FULL People A b", [("Name", &value)]);
    assert_eq!(
        Reply::parse(writer.0.as_bytes(), Charset::Auto).blocks[0].row.get("Name"),
        escape_controls(&value)
    );
}
