//! Topics for directory clients, directories for SMQP clients, and the commands for SMQP.

use std::io::Write;
use std::process::Stdio;

use crate::doubles::ClosedPort;
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::smqp::{EMBEDDED, HASH, PASSWORD, SMQP, SMQP_LISTENER, broker, remote, route};
use crate::support::{
    Gateway, LISTENERS, Output, PEOPLE, Protocol, assert_contains, binary, client,
};

const TOPICS: &str =
    "[relation.People]\nattributes = [\"Alias\", \"Name\", \"Keywords\"]\nkey = \"Alias\"\n";

#[test]
fn directory_clients_search_the_topics_that_an_account_may_see() {
    let reader = format!(
        "{EMBEDDED}\naccounts.reader = {{ password_hash = \"{}\", subscribe = \"/stocks/*\" }}\naccount = \"reader\"\nmap.Alias = \"topic\"",
        *HASH
    );
    let searched = "[[route]]\nrelation = \"People\"\nto = [\"local\"]\n";
    let origin = Gateway::run(Gateway::folder(&format!(
        "{LISTENERS}{SMQP_LISTENER}{TOPICS}{}{}{searched}",
        broker("local", "/secret/acme", &reader),
        route("/*", "local")
    )));
    origin.log_in("ann").play("CREATE TOPIC /stocks/acme (BIG BLUE,A\\,B) => 200 OK");
    let far = remote(
        "local",
        &[origin.address(SMQP)],
        "account = \"reader\"\npassword_file = \"secret\"\nmap.Alias = \"topic\"",
    );
    let front = Gateway::run(
        Gateway::folder(&format!("{LISTENERS}{TOPICS}{far}{searched}")).with("secret", PASSWORD),
    );
    for gateway in [&origin, &front] {
        for listener in Protocol::ALL {
            assert_eq!(gateway.find(listener, "acme").complete(), "/stocks/acme");
        }
        assert_eq!(
            gateway.ask(Ccso, "keywords=blue return keywords").values("keywords"),
            ["BIG BLUE\nA,B"]
        );
    }
    drop(origin);
    front.find(Cnrp, "acme").fault("3.2.1");
}

#[test]
fn smqp_clients_query_the_directories() {
    let port = ClosedPort::new();
    let directories = Gateway::routed(&[Gateway::FILE, ("down", &port.upstream(Ccso))]);
    let gateway = Gateway::smqp(&format!(
        "directory_topic = \"/directory\"\n{PEOPLE}{directories}{}{}",
        broker("local", "", EMBEDDED),
        route("/*", "local")
    ));
    let mut ann = gateway.log_in("ann");
    ann.play("SUB MESSAGE /accounts/ann => 200…");
    for query in ["select Alias from People where Name = \"thorne*\"", "wen thorne"] {
        ann.publish("/directory", "", query);
        let message = ann.receive();
        let answer = client::read_answer(Snqp, &message.text());
        assert_eq!((answer.aliases().as_str(), message.header("X-Complete")), ("file4", "no"));
        assert_contains(answer.fault("653"), "Connection refused");
    }
    let missing =
        format!("200-Partial: 653 Connection refused with ccso://{}/* down", port.address);
    let found = format!(
        "{missing}|200 /directory/file4 (Alias=file4,Name=Thorne Wen,Department=music,Source=file://file:0/alias=file4)"
    );
    ann.play(&format!("FIND TOPIC /directory thorne => {found}\nFIND TOPIC /directory/file4 => {found}\nFIND TOPIC /directory => 400 …"));
    assert!(ann.ask("PUB MESSAGE /directory q\r\nContent-Type: text/plain\r\nContent-Length: 8\r\n\r\nselect x\r\n.").starts_with("400 "));
}

#[test]
fn the_commands_hash_publish_subscribe_and_find() {
    let mut hashing =
        binary().arg("hash-password").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    hashing.stdin.take().unwrap().write_all(b"two words\r\n").unwrap();
    let hash = String::from_utf8(hashing.wait_with_output().unwrap().stdout).unwrap();
    let gateway = Gateway::broker(
        "/a",
        &format!(
            "{EMBEDDED}\naccounts.cy = {{ password_hash = \"{}\", publish = \"/a\", subscribe = \"/a\" }}",
            hash.trim()
        ),
    );
    let url = format!("smqp://{}", gateway.address(SMQP));
    let run = |password: &str, command: &str, rest: &[&str]| {
        Output::of(
            binary()
                .env("NOMENGATE_PASSWORD", password)
                .args([command, &url, "-a", "cy"])
                .args(rest),
        )
    };
    assert_eq!(run("two words", "publish", &["/a", "red \x1b[31m"]).status, 0);
    assert_eq!(run("two words", "publish", &["/a", "first", "-H", "Priority: 1"]).status, 0);
    assert_eq!(run("two words", "subscribe", &["/a", "-n", "1"]).stdout, "/a: first\n");
    assert_eq!(run("two words", "subscribe", &["/a", "-n", "1"]).stdout, "/a: red \\u{1b}[31m\n");
    assert_eq!(
        run("two words", "query", &["/*", "--format", "csv"]).stdout,
        "\"topic\",\"name\",\"parent\"\n\"/a\",\"a\",\"/\"\n"
    );
    assert_contains(&run("wrong", "publish", &["/a", "x"]).stderr, "login failed: 401");
    assert_contains(&run("two words", "publish", &["/b", "x"]).stderr, "401 Unauthorized");
}
