//! `nomengate publish` and `nomengate subscribe`: send and receive SMQP messages.
//!
//! A message is acknowledged only after it has been printed.

use std::io::{self, Read, Write};
use std::process::ExitCode;

use serde_json::{Map, Value, json};

use super::CliResult;
use super::runtime::block_on;
use super::server_args::ServerArgs;
use super::smqp_client::{ArgumentError, LoginArgs, parse_line, parse_word};
use crate::ir::Topic;
use crate::wire::smqp::{Command, Message, Notification, Part, Publication, Resource, format_time};

const MAX_INPUT_BYTES: u64 = 1 << 30;

#[derive(clap::Args)]
pub(crate) struct PublishArgs {
    /// smqp://HOST:PORT
    url: String,
    #[arg(value_parser = Topic::parse)]
    topic: Topic,
    /// The message [default: standard input]
    text: Option<String>,
    /// The media type of the message
    #[arg(long = "type", default_value = "text/plain", value_name = "TYPE", value_parser = parse_line)]
    media_type: String,
    /// A header, such as 'Priority: 1' or 'Guarantee: no'
    #[arg(short = 'H', long, value_parser = parse_header)]
    header: Vec<(String, String)>,
    /// The message's id. Sending it again with the same id stores it once [default: a random one]
    #[arg(long, value_parser = parse_word)]
    cmuid: Option<String>,
    #[command(flatten)]
    login: LoginArgs,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(clap::Args)]
pub(crate) struct SubscribeArgs {
    /// smqp://HOST:PORT
    url: String,
    /// Such as /stocks/ibm or '/stocks/*'. The account stays subscribed afterwards
    #[arg(required = true, value_parser = Topic::parse)]
    topics: Vec<Topic>,
    /// Exit after this many messages
    #[arg(short = 'n', long)]
    count: Option<usize>,
    /// Print each message as a line of JSON, with its headers
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    login: LoginArgs,
    #[command(flatten)]
    server: ServerArgs,
}

/// Splits a `--header` argument into its name and its value.
fn parse_header(text: &str) -> Result<(String, String), ArgumentError> {
    let (name, value) = text.split_once(':').ok_or(ArgumentError::MissingColon)?;
    Ok((parse_word(name.trim())?, parse_line(value.trim())?))
}

/// Publishes one message, and prints the data lines of the server's reply.
pub(crate) fn publish(arguments: &PublishArgs) -> CliResult {
    let mut data = arguments.text.clone().unwrap_or_default().into_bytes();
    if arguments.text.is_none() {
        io::stdin().take(MAX_INPUT_BYTES).read_to_end(&mut data)?;
    }
    let mut message =
        Message { parts: vec![Part::new(&arguments.media_type, data)], ..Message::default() };
    message.headers.set("Created", format_time(jiff::Timestamp::now()));
    for (name, value) in &arguments.header {
        message.headers.set(name, value);
    }
    let cmuid =
        arguments.cmuid.clone().unwrap_or_else(|| uuid::Uuid::new_v4().simple().to_string());
    let command = Command::Publish(Publication {
        is_reply: false,
        topic: arguments.topic.clone(),
        cmuid,
        message,
    });
    block_on(Some(1), async {
        let remote = arguments.server.remote(&arguments.url)?;
        let mut session = arguments.login.connect(remote, &arguments.server).await?;
        let reply = session.call_expecting(&command, 200).await?;
        for line in reply.items() {
            writeln!(io::stdout(), "{}", escape_controls(line, &[]))?;
        }
        _ = session.call(&Command::Quit).await;
        Ok(ExitCode::SUCCESS)
    })?
}

/// Subscribes to the topics, and prints messages until `--count` is reached.
pub(crate) fn subscribe(arguments: &SubscribeArgs) -> CliResult {
    block_on(Some(1), async {
        let remote = arguments.server.remote(&arguments.url)?;
        let mut session = arguments.login.connect(remote, &arguments.server).await?;
        for topic in &arguments.topics {
            let command = Command::Subscribe(Resource::Message, topic.clone(), None);
            let reply = session.call_expecting(&command, 200).await?;
            for line in reply.partial_lines() {
                writeln!(io::stderr(), "{}", escape_controls(line, &[]))?;
            }
        }
        let mut printed = 0;
        while arguments.count.is_none_or(|count| printed < count) {
            let notification = session.next_notification().await?;
            if let Notification::Message { topic, message } = &notification {
                if arguments.json {
                    print_json(topic, message)?;
                } else {
                    print_text(topic, message)?;
                }
                printed += 1;
            }
            if notification.needs_ack() {
                session.acknowledge(&notification).await?;
            }
        }
        Ok(ExitCode::SUCCESS)
    })?
}

/// Prints a message as one line of JSON. A part that is not UTF-8 is given in hexadecimal.
fn print_json(topic: &str, message: &Message) -> io::Result<()> {
    let to_object = |headers: &[(String, String)]| {
        headers
            .iter()
            .map(|(name, value)| (name.clone(), Value::from(value.as_str())))
            .collect::<Map<_, _>>()
    };
    let parts = message.parts.iter().map(|part| match str::from_utf8(&part.data) {
        Ok(text) => json!({ "headers": to_object(&part.headers.0), "text": text }),
        Err(_) => {
            let hex: String = part.data.iter().map(|byte| format!("{byte:02x}")).collect();
            json!({ "headers": to_object(&part.headers.0), "hex": hex })
        }
    });
    let parts: Value = parts.collect();
    let headers = to_object(&message.headers.0);
    let mut out = io::stdout().lock();
    writeln!(out, "{}", json!({ "topic": topic, "headers": headers, "parts": parts }))?;
    out.flush()
}

/// Prints a message's topic and text. Of a part that is not UTF-8, only the size is given.
fn print_text(topic: &str, message: &Message) -> io::Result<()> {
    let texts = message.parts.iter().map(|part| match str::from_utf8(&part.data) {
        Ok(text) => escape_controls(&text.replace("\r\n", "\n"), &['\n', '\t']),
        Err(_) => format!("({} bytes)", part.data.len()),
    });
    let body = texts.collect::<Vec<_>>().join("\n");
    let mut out = io::stdout().lock();
    writeln!(out, "{}: {}", escape_controls(topic, &[]), body.trim_end())?;
    out.flush()
}

/// Escapes every control character that is not in `keep`, so that text cannot act on a terminal.
fn escape_controls(text: &str, keep: &[char]) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        if c.is_control() && !keep.contains(&c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}
