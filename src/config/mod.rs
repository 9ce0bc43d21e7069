//! The typed, validated configuration.
//!
//! A [`Config`] exists only if its file is valid throughout. An invalid file yields a diagnostic
//! for every mistake in it, each with its line. `sources` finds the files, `document` merges them,
//! `reader` walks the TOML, each of the files named
//! for a section reads that section, and `root` puts them together.

mod address;
mod broker;
mod cip;
mod cluster;
mod data_file;
mod declared;
mod diagnostic;
mod document;
mod file_stamp;
mod health_query;
mod http_listener;
mod ldap;
mod ldap_listener;
mod listener;
mod mapping;
mod process;
mod reader;
mod relation;
mod remote;
mod root;
mod route;
mod secret;
mod smqp;
mod sources;
mod tls;
mod upstream;
mod variables;

pub(crate) use address::Address;
pub(crate) use broker::{AccessList, Account, Broker, BrokerLink, JetStream, Store};
pub(crate) use cip::CentroidSource;
pub(crate) use cluster::{
    Balance, Cluster, EjectionConfig, HealthCheckConfig, PoolConfig, ServerConfig,
};
pub(crate) use data_file::{DataFile, FileFormat};
pub(crate) use diagnostic::{Diagnostic, Diagnostics, Position, suggest_name};
pub(crate) use file_stamp::FileStamp;
pub(crate) use health_query::parse_health_query;
pub(crate) use ldap::Ldap;
pub(crate) use ldap_listener::{LdapAccount, LdapAttribute, LdapListener, SUBSCHEMA_DN};
pub(crate) use listener::{AccessConfig, Listener, Rate};
pub(crate) use mapping::{Mapping, WordRange};
pub(crate) use process::{Dns, Log};
pub(crate) use relation::is_identifier;
pub(crate) use remote::{CacheConfig, NameMatching, ReferralMode, Remote};
pub(crate) use root::Config;
pub(crate) use route::{ClientMatch, Route, TopicRoute};
pub(crate) use secret::{Credentials, Secret};
pub(crate) use sources::{FileStamps, find_control_socket};
pub(crate) use tls::{ClientTls, KeyPair, ServerTls, TlsVersion};
pub(crate) use upstream::{Upstream, UpstreamKind};
