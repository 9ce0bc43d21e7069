//! `nomengate publish` and `subscribe`.

use std::future::poll_fn;
use std::io::{self, Read, Write};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use serde_json::{Map, Value, json};

use super::runtime::block_on;
use super::target::{self, Connection};
use super::{Outcome, printable};
use crate::broker_client::{Channel, Hub, Reach, Setback};
use crate::config::{self, Credentials, Remote, Repository, Secret};
use crate::ir::{Protocol, Topic};
use crate::wire::smqp::{Command, Message, Notice, Part, Publication, Reply, Resource, write_time};

const PASSWORD_VARIABLE: &str = "NOMENGATE_PASSWORD";
const MOST_INPUT_BYTES: u64 = 1 << 30;

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

#[derive(clap::Args)]
#[command(next_help_heading = "SMQP login")]
pub(crate) struct Login {
    /// The account
    #[arg(short, long, value_name = "NAME")]
    account: Option<String>,
    /// Read the password from this file [default: $NOMENGATE_PASSWORD, or the terminal]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Follow a 311 to this network too, besides the server's own address
    #[arg(long, value_name = "NETWORK")]
    allow_redirect: Vec<ipnet::IpNet>,
}

#[derive(clap::Args)]
pub(crate) struct Publish {
    /// smqp://HOST:PORT
    url: String,
    #[arg(value_parser = Topic::parse)]
    topic: Topic,
    /// The message [default: standard input]
    text: Option<String>,
    /// The media type of the message
    #[arg(long = "type", default_value = "text/plain", value_name = "TYPE", value_parser = one_line)]
    media_type: String,
    /// A header, such as 'Priority: 1' or 'Guarantee: no'
    #[arg(short = 'H', long, value_parser = header)]
    header: Vec<(String, String)>,
    /// The message's id. Sending it again with the same id stores it once [default: a random one]
    #[arg(long, value_parser = one_word)]
    cmuid: Option<String>,
    #[command(flatten)]
    login: Login,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
pub(crate) struct Subscribe {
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
    login: Login,
    #[command(flatten)]
    connection: Connection,
}

fn one_line(text: &str) -> Result<String, &'static str> {
    if text.contains(char::is_control) { Err("it must be one line") } else { Ok(text.to_owned()) }
}

fn one_word(text: &str) -> Result<String, &'static str> {
    if text.is_empty() || text.contains(char::is_whitespace) {
        Err("it must be one word")
    } else {
        one_line(text)
    }
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("write Name: value")?;
    Ok((one_word(name.trim())?, one_line(value.trim())?))
}

/// A session that has logged in.
pub(crate) struct Client {
    hub: Arc<Hub>,
    channel: Channel,
}

impl Login {
    fn credentials(&self) -> Fallible<Credentials> {
        let account = one_word(
            self.account.as_ref().ok_or("SMQP needs a login\n  hint: give --account NAME")?,
        )?;
        let password = match (&self.password_file, std::env::var(PASSWORD_VARIABLE)) {
            (Some(file), _) => std::fs::read_to_string(file)
                .map_err(|error| format!("cannot read {}: {error}", file.display()))?,
            (_, Ok(password)) => password,
            _ => rpassword::prompt_password("Password: ").map_err(|_| {
                format!("no password\n  hint: set {PASSWORD_VARIABLE}, or give --password-file")
            })?,
        };
        Ok(Credentials { account, password: Secret::new(&password) })
    }

    pub(crate) async fn connect(
        &self,
        mut remote: Remote,
        connection: &Connection,
    ) -> Fallible<Client> {
        if remote.protocol != Protocol::Smqp {
            return Err("this command is for SMQP\n  hint: write smqp://HOST:PORT".into());
        }
        let (credentials, cluster) = (self.credentials()?, target::cluster(&remote)?);
        let own =
            remote.cluster.servers.iter().filter_map(|server| server.ip).map(ipnet::IpNet::from);
        remote.referrals.allow = own.chain(self.allow_redirect.iter().copied()).collect();
        let upstream = config::Upstream::new("server", Repository::Remote(Box::new(remote)));
        let hub = Hub::new(
            &config::Upstream { timeout: connection.timeout, ..upstream },
            Reach::Remote(cluster),
        );
        match hub.log_in(&credentials, Ipv4Addr::UNSPECIFIED.into()).await {
            Ok((channel, _)) => Ok(Client { hub, channel }),
            Err(Setback::Refusal(reply)) => {
                Err(format!("{}: login failed: {reply}", hub.origin.location).into())
            }
            Err(Setback::Fault(fault)) => {
                Err(format!("{}: {}", hub.origin.location, fault.error).into())
            }
        }
    }
}

impl Client {
    pub(crate) async fn call(&mut self, command: &Command) -> Result<Reply, String> {
        self.channel
            .call(command, self.hub.deadline())
            .await
            .map_err(|cause| format!("{}: {cause}", self.hub.origin.location))
    }

    async fn expect(&mut self, command: &Command, code: u16) -> Result<Reply, String> {
        let reply = self.call(command).await?;
        if reply.code == code { Ok(reply) } else { Err(format!("{command}: {reply}")) }
    }
}

pub(crate) fn publish(arguments: &Publish) -> Outcome {
    let mut data = arguments.text.clone().unwrap_or_default().into_bytes();
    if arguments.text.is_none() {
        io::stdin().take(MOST_INPUT_BYTES).read_to_end(&mut data)?;
    }
    let mut message =
        Message { parts: vec![Part::new(&arguments.media_type, data)], ..Message::default() };
    message.headers.set("Created", write_time(jiff::Timestamp::now()));
    arguments.header.iter().for_each(|(name, value)| message.headers.set(name, value));
    let cmuid =
        arguments.cmuid.clone().unwrap_or_else(|| uuid::Uuid::new_v4().simple().to_string());
    let command = Command::Publish(Publication {
        is_reply: false,
        topic: arguments.topic.clone(),
        cmuid,
        message,
    });
    block_on(Some(1), async {
        let mut client = arguments
            .login
            .connect(arguments.connection.remote(&arguments.url)?, &arguments.connection)
            .await?;
        let reply = client.expect(&command, 200).await?;
        reply.items().try_for_each(|line| writeln!(io::stdout(), "{}", printable(line, &[])))?;
        _ = client.call(&Command::Quit).await;
        Ok(ExitCode::SUCCESS)
    })?
}

/// A message is acknowledged only once it has been printed.
pub(crate) fn subscribe(arguments: &Subscribe) -> Outcome {
    block_on(Some(1), async {
        let mut client = arguments
            .login
            .connect(arguments.connection.remote(&arguments.url)?, &arguments.connection)
            .await?;
        for topic in &arguments.topics {
            let reply = client
                .expect(&Command::Subscribe(Resource::Message, topic.clone(), None), 200)
                .await?;
            reply
                .missing()
                .try_for_each(|line| writeln!(io::stderr(), "{}", printable(line, &[])))?;
        }
        let mut printed = 0;
        while arguments.count.is_none_or(|count| printed < count) {
            let notice = poll_fn(|cx| client.channel.poll_notice(cx))
                .await
                .ok_or("the server closed the connection")?;
            if let Notice::Message { topic, message } = &notice {
                print(topic, message, arguments.json)?;
                printed += 1;
            }
            if notice.needs_ack() {
                client.expect(&Command::Ack, 310).await?;
                client.channel.forget(&notice);
            }
        }
        Ok(ExitCode::SUCCESS)
    })?
}

fn print(topic: &str, message: &Message, as_json: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if as_json {
        let named = |headers: &[(String, String)]| {
            headers
                .iter()
                .map(|(name, value)| (name.clone(), Value::from(value.as_str())))
                .collect::<Map<_, _>>()
        };
        let parts = message.parts.iter().map(|part| match str::from_utf8(&part.data) {
            Ok(text) => json!({ "headers": named(&part.headers.0), "text": text }),
            Err(_) => {
                let hex: String = part.data.iter().map(|byte| format!("{byte:02x}")).collect();
                json!({ "headers": named(&part.headers.0), "hex": hex })
            }
        });
        let (headers, parts) = (named(&message.headers.0), parts.collect::<Value>());
        writeln!(out, "{}", json!({ "topic": topic, "headers": headers, "parts": parts }))?;
    } else {
        let texts = message.parts.iter().map(|part| {
            str::from_utf8(&part.data).map_or_else(
                |_| format!("({} bytes)", part.data.len()),
                |text| printable(&text.replace("\r\n", "\n"), &['\n', '\t']),
            )
        });
        writeln!(
            out,
            "{}: {}",
            printable(topic, &[]),
            texts.collect::<Vec<_>>().join("\n").trim_end()
        )?;
    }
    out.flush()
}
