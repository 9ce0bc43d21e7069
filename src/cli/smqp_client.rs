//! The SMQP login flags and client session that `publish`, `subscribe` and `query` share.
//!
//! The password is never an argument, where other users of the machine could read it.

use std::future::poll_fn;
use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use super::CliResult;
use super::server_args::{self, ServerArgs};
use crate::broker_client::{BrokerClient, BrokerError, BrokerUpstream, Location};
use crate::config::{self, Credentials, Remote, Secret, UpstreamKind};
use crate::ir::{Fault, Protocol};
use crate::upstream::UpstreamErrorKind;
use crate::wire::smqp::{Command, Notification, Reply};

const PASSWORD_VARIABLE: &str = "NOMENGATE_PASSWORD";

#[derive(clap::Args)]
#[command(next_help_heading = "Login")]
pub(crate) struct LoginArgs {
    /// The SMQP account, or the DN to bind as in LDAP
    #[arg(short, long, value_name = "NAME")]
    account: Option<String>,
    /// Read the password from this file [default: $NOMENGATE_PASSWORD, or the terminal]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Follow a 311 to this network too, besides the server's own address
    #[arg(long, value_name = "NETWORK")]
    allow_redirect: Vec<ipnet::IpNet>,
}

/// Why an argument cannot be put in an SMQP command.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ArgumentError {
    /// It has a line break or another control character.
    #[error("it must be one line")]
    ControlCharacter,
    /// It is empty or has white space.
    #[error("it must be one word")]
    NotOneWord,
    /// A header has no colon.
    #[error("write Name: value")]
    MissingColon,
}

/// Why a command could not log in.
#[derive(Debug, thiserror::Error)]
enum LoginError {
    /// The URL is that of another protocol.
    #[error("this command is for SMQP\n  hint: write smqp://HOST:PORT")]
    NotSmqp,
    /// `--account` was not given.
    #[error("SMQP needs a login\n  hint: give --account NAME")]
    NoAccount,
    /// The account's name cannot be sent.
    #[error(transparent)]
    InvalidAccount(#[from] ArgumentError),
    /// The password file cannot be read.
    #[error("cannot read {}: {error}", path.display())]
    PasswordFile { path: PathBuf, error: io::Error },
    /// No password was given, and the prompt for one failed.
    #[error("no password\n  hint: set {PASSWORD_VARIABLE}, or give --password-file")]
    NoPassword,
    /// The server turned the login down.
    #[error("{location}: login failed: {reply}")]
    Rejected { location: String, reply: Reply },
    /// The server could not be reached, or failed during the login.
    #[error("{location}: {}", fault.message)]
    Unavailable { location: String, fault: Fault },
}

/// Why a session failed after its login.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SessionError {
    /// A command got no reply.
    #[error("{location}: {kind}")]
    Transport { location: String, kind: UpstreamErrorKind },
    /// A command got another code than the one that means success.
    #[error("{command}: {reply}")]
    UnexpectedReply { command: String, reply: Reply },
    /// The connection ended during the wait for a notification.
    #[error("the server closed the connection")]
    Closed,
}

/// Accepts text that has no control characters.
pub(crate) fn parse_line(text: &str) -> Result<String, ArgumentError> {
    if text.contains(char::is_control) {
        return Err(ArgumentError::ControlCharacter);
    }
    Ok(text.to_owned())
}

/// Accepts text that is not empty and has neither white space nor control characters.
pub(crate) fn parse_word(text: &str) -> Result<String, ArgumentError> {
    if text.is_empty() || text.contains(char::is_whitespace) {
        return Err(ArgumentError::NotOneWord);
    }
    parse_line(text)
}

/// An SMQP session that has logged in.
pub(crate) struct Session {
    upstream: Arc<BrokerUpstream>,
    client: BrokerClient,
}

impl LoginArgs {
    /// Returns the credentials for a protocol that also allows anonymous clients.
    pub(crate) fn credentials_if_given(&self) -> CliResult<Option<Credentials>> {
        Ok(self.account.clone().map(|account| self.credentials(account)).transpose()?)
    }

    /// Takes the password from the file, or else from the environment, or else from the terminal.
    fn credentials(&self, account: String) -> Result<Credentials, LoginError> {
        let password = if let Some(path) = &self.password_file {
            std::fs::read_to_string(path)
                .map_err(|error| LoginError::PasswordFile { path: path.clone(), error })?
        } else if let Ok(password) = std::env::var(PASSWORD_VARIABLE) {
            password
        } else {
            rpassword::prompt_password("Password: ").map_err(|_| LoginError::NoPassword)?
        };
        Ok(Credentials { account, password: Secret::new(&password) })
    }

    /// Connects and logs in. A redirect is followed only to the server's own address, or to a
    /// network that `--allow-redirect` names.
    pub(crate) async fn connect(
        &self,
        mut remote: Remote,
        server: &ServerArgs,
    ) -> CliResult<Session> {
        if remote.protocol != Protocol::Smqp {
            return Err(LoginError::NotSmqp.into());
        }
        let account = self.account.as_ref().ok_or(LoginError::NoAccount)?;
        let credentials = self.credentials(parse_word(account)?)?;
        let cluster = server_args::cluster(&remote)?;
        let server_networks =
            remote.cluster.servers.iter().filter_map(|server| server.ip).map(ipnet::IpNet::from);
        remote.referrals.allow =
            server_networks.chain(self.allow_redirect.iter().copied()).collect();
        let mut config = config::Upstream::new("server", UpstreamKind::Remote(Box::new(remote)));
        config.timeout = server.timeout;
        let upstream = BrokerUpstream::new(&config, Location::Remote(cluster));
        let location = upstream.id.location.clone();
        match upstream.log_in(&credentials, Ipv4Addr::UNSPECIFIED.into()).await {
            Ok((client, _)) => Ok(Session { upstream, client }),
            Err(BrokerError::Rejected(reply)) => {
                Err(LoginError::Rejected { location, reply }.into())
            }
            Err(BrokerError::Fault(fault)) => {
                Err(LoginError::Unavailable { location, fault }.into())
            }
        }
    }
}

impl Session {
    /// Sends a command and returns its reply, whatever the code.
    pub(crate) async fn call(&mut self, command: &Command) -> Result<Reply, SessionError> {
        let result = self.client.call(command, self.upstream.deadline()).await;
        result.map_err(|kind| SessionError::Transport {
            location: self.upstream.id.location.clone(),
            kind,
        })
    }

    /// Sends a command, and fails unless its reply has this code.
    pub(crate) async fn call_expecting(
        &mut self,
        command: &Command,
        code: u16,
    ) -> Result<Reply, SessionError> {
        let reply = self.call(command).await?;
        if reply.code != code {
            return Err(SessionError::UnexpectedReply { command: command.to_string(), reply });
        }
        Ok(reply)
    }

    /// Waits for the next notification, with no timeout.
    pub(crate) async fn next_notification(&mut self) -> Result<Notification, SessionError> {
        poll_fn(|cx| self.client.poll_notification(cx)).await.ok_or(SessionError::Closed)
    }

    /// Acknowledges the notification that was received last.
    pub(crate) async fn acknowledge(
        &mut self,
        notification: &Notification,
    ) -> Result<(), SessionError> {
        self.call_expecting(&Command::Ack, 310).await?;
        self.client.drop_duplicate(notification);
        Ok(())
    }
}
