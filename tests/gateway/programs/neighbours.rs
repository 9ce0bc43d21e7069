//! The programs that stand beside a gateway: HAProxy, OpenSSL and systemd.

use std::process::Command;

use super::{Program, free_address, project_file, succeed};
use crate::commands::shell;
use crate::support::Protocol::Ccso;
use crate::support::{Folder, Gateway, PEOPLE, RawClient, assert_contains, binary};

fn config(listener: &str) -> String {
    format!(
        "[[listener]]\nprotocol = \"ccso\"\n{listener}\n{PEOPLE}{}",
        Gateway::routed(&[Gateway::FILE])
    )
}

#[test]
fn haproxy_passes_on_the_client_address_in_both_versions() {
    let listener =
        "listen = \"127.0.0.1:0\"\nproxy_protocol = [\"127.0.0.2\"]\nallow = [\"127.0.0.1\"]";
    let gateway = Gateway::run(Gateway::folder(&config(listener)));
    for option in ["send-proxy", "send-proxy-v2"] {
        let address = free_address();
        let extra_config = format!(
            "listen ph\n mode tcp\n maxconn 10\n timeout connect 5s\n timeout client 5s\n timeout server 5s\n \
             bind {address}\n server gateway {} source 127.0.0.2 {option}\n",
            gateway.address(Ccso)
        );
        let folder = Folder::new().with("haproxy.cfg", extra_config);
        let _haproxy = Program::serving(
            Command::new("/usr/sbin/haproxy")
                .args(["-n", "20", "-db", "-f"])
                .arg(folder.path("haproxy.cfg")),
            address,
        );
        assert_eq!(
            RawClient::connect(address).send("query thorne\n").answer(Ccso).complete(),
            "file4"
        );
    }
}

#[test]
fn openssl_makes_a_certificate_that_works_and_speaks_to_the_listener() {
    let folder = Gateway::folder(&config(
        "listen = \"127.0.0.1:0\"\ntls = { cert = \"server.pem\", key = \"server.key\" }",
    ));
    let make = "req -x509 -newkey rsa:2048 -nodes -subj /CN=ph -addext subjectAltName=IP:127.0.0.1 -keyout server.key -out server.pem";
    succeed(Command::new("openssl").current_dir(folder.path("")).args(make.split(' ')));
    let gateway = Gateway::run(folder);
    let address = gateway.address(Ccso);
    let ca = gateway.folder.path("server.pem");
    for version in ["-tls1_2", "-tls1_3"] {
        let client = format!(
            "openssl s_client -quiet -verify_return_error {version} -CAfile {} -connect {address}",
            ca.display()
        );
        assert_contains(
            &shell(&format!("printf 'query thorne\\nquit\\n' | {client}")).stdout,
            "file4",
        );
    }
    assert_contains(
        &succeed(binary().args(["query", &format!("ccso://{address}"), "thorne", "--ca"]).arg(ca)),
        "file4",
    );
}

#[test]
fn systemd_activates_the_gateway_and_accepts_the_units() {
    let address = free_address();
    let folder = Gateway::folder(&config(&format!("listen = \"{address}\"")));
    let mut command = Command::new("systemd-socket-activate");
    command
        .args(["--listen", &address.to_string()])
        .arg(binary().get_program())
        .args(["run", "--config"]);
    let _gateway = Program::serving(command.arg(folder.path("gateway.toml")), address);
    assert_eq!(RawClient::connect(address).send("query thorne\n").answer(Ccso).complete(), "file4");
    let mut verify = Command::new("systemd-analyze");
    for unit in ["nomengate.service", "nomengate.socket"] {
        let text =
            std::fs::read_to_string(project_file(&format!("examples/systemd/{unit}"))).unwrap();
        std::fs::write(
            folder.path(unit),
            text.replace("/usr/local/bin/nomengate", binary().get_program().to_str().unwrap()),
        )
        .unwrap();
    }
    succeed(
        verify
            .args(["verify", "--recursive-errors=no"])
            .arg(folder.path("nomengate.service"))
            .arg(folder.path("nomengate.socket")),
    );
}
