//! The runnable examples, and gateways behind HAProxy.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use super::{Program, free_address, project_file};
use crate::commands::shell;
use crate::support::Protocol::Ccso;
use crate::support::load::load;
use crate::support::{
    Folder, Gateway, PEOPLE, assert_contains, binary, wait_long_until, wait_until,
};

#[test]
fn the_example_starts_serves_its_lines_and_stops() {
    let port = 100 * fastrand::u16(150..210);
    let mut script = Command::new(project_file("examples/cluster/run"))
        .env("NOMENGATE", binary().get_program())
        .env("PORT", port.to_string())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines: Vec<String> = BufReader::new(script.stdout.take().unwrap())
        .lines()
        .skip(1)
        .take(3)
        .map(Result::unwrap)
        .collect();
    let outputs = std::panic::catch_unwind(|| {
        wait_long_until("it takes a message", || shell(&lines[1]).status == 0);
        [0, 2].map(|index| shell(&lines[index]).stdout)
    });
    shell(&format!("kill {}", script.id()));
    script.wait().unwrap();
    let [found, received] = outputs.unwrap();
    assert_contains(&found, "nokafor@example.edu");
    assert_eq!(received, "/news: hello\n");
    assert!(
        [1, 11, 12, 13, 31, 32].iter().all(|offset| TcpStream::connect((
            "127.0.0.1",
            port + offset
        ))
        .is_err())
    );
}

#[test]
fn restarting_the_gateways_one_at_a_time_fails_no_connection() {
    let front = free_address();
    let addresses = [(); 2].map(|()| (free_address(), free_address()));
    let start = |index: usize| {
        let (listener, admin) = addresses[index];
        let head = format!(
            "[server]\ndrain_delay = \"1s\"\n[admin]\nlisten = \"{admin}\"\n[[listener]]\nprotocol = \"ccso\"\nlisten = \"{listener}\"\nproxy_protocol = \"127.0.0.1\"\n"
        );
        Gateway::run(Gateway::folder(&format!(
            "{head}{PEOPLE}{}",
            Gateway::routed(&[Gateway::FILE])
        )))
    };
    let mut gateways = [0, 1].map(start);
    let example = std::fs::read_to_string(project_file("examples/cluster/haproxy.cfg")).unwrap();
    let servers: String = addresses
        .iter()
        .map(|(listener, admin)| {
            format!("    server s{} {listener} port {}\n", admin.port(), admin.port())
        })
        .collect();
    let folder = Folder::new().with(
        "haproxy.cfg",
        format!(
            "{}listen ccso\n    bind {front}\n{servers}",
            example.split("listen ccso").next().unwrap()
        ),
    );
    let _haproxy = Program::serving(
        Command::new("/usr/sbin/haproxy").args(["-db", "-f"]).arg(folder.path("haproxy.cfg")),
        front,
    );
    let queries = load(&[(Ccso, front)], &[false; 3], "file4", || {
        for index in [0, 1, 0] {
            gateways[index].signal("TERM");
            assert!(gateways[index].process.wait().unwrap().success());
            gateways[index] = start(index);
            wait_until("it gets queries again", || {
                gateways[index].metric("requests_total", &[]) > 0.0
            });
        }
    });
    println!("{queries} connections, none failed");
}

#[test]
fn the_smaller_examples_answer_the_line_that_they_print() {
    for (name, part) in
        [("replicas-tls", "nokafor@"), ("federation", "South"), ("smqp-farm", "/news")]
    {
        let mut script = Command::new(project_file("examples/run"))
            .arg(name)
            .env("NOMENGATE", binary().get_program())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let line = BufReader::new(script.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let outcome = std::panic::catch_unwind(|| {
            wait_until(name, || {
                let output = shell(&line);
                output.status == 0 && output.stdout.contains(part)
            })
        });
        shell(&format!("kill {}", script.id()));
        script.wait().unwrap();
        outcome.unwrap();
    }
}
