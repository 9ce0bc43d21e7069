//! Each connection to qi is a process, which keeps old data and ends at a CPU limit.

use super::{named, serve};
use crate::doubles::qi::{Charset, CpuLimit, QiServer};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Gateway, assert_contains, entry, wait_until};

/// With this, only what is being tested can replace a connection.
const LONG_LIVED: &str = "lifetime = \"1h\"\n";

#[test]
fn a_rebuilt_database_is_seen_though_the_connection_is_in_constant_use() {
    let qi = serve(&["Zyx Old"]);
    let gateway = Gateway::over(&[("far", &qi.upstream())]);
    assert_eq!(gateway.find(Ccso, "zyx").complete(), "p0");
    qi.rebuild(named(&["Vale", "Zyx New"]));
    wait_until("the new data is served", || gateway.find(Ccso, "zyx").complete() == "p1");
}

#[test]
fn a_reload_shows_a_rebuilt_database_at_once() {
    let qi = serve(&["Zyx Old"]);
    let gateway = Gateway::over(&[("far", &(qi.upstream() + LONG_LIVED))]);
    assert_eq!(gateway.find(Ccso, "zyx").complete(), "p0");
    qi.rebuild(named(&["Vale", "Zyx New"]));
    assert_eq!(gateway.find(Ccso, "zyx").complete(), "p0");
    assert!(gateway.reload(&gateway.config()));
    assert_eq!(gateway.find(Ccso, "zyx").complete(), "p1");
}

#[test]
fn an_old_process_that_finds_nothing_for_a_prefix_is_not_believed() {
    for pipeline in ["", "pipeline = 8"] {
        let qi = serve(&["Zyx Old"]);
        let gateway = Gateway::over(&[("far", &(qi.upstream() + LONG_LIVED + pipeline))]);
        assert_eq!(gateway.ask(Ccso, "zy*").complete(), "p0");
        qi.rebuild(named(&["Vale", "Zyx New"]));
        assert_eq!(gateway.ask(Ccso, "zy*").complete(), "p1");
        assert_eq!(gateway.ask(Ccso, "wr*").complete(), "");
    }
}

#[test]
fn an_added_entry_is_found_by_prefix_at_once() {
    let hero = entry(&[("alias", "hero"), ("name", "Zywiec Hero"), ("password", "cape")]);
    let qi = QiServer::start(vec![hero], Charset::Utf8);
    let gateway = Gateway::over(&[("far", &(qi.upstream() + LONG_LIVED))]);
    assert_eq!(gateway.ask(Ccso, "zyw*").complete(), "hero");
    let replies = gateway
        .connect(Ccso)
        .send("login hero\nclear cape\nadd alias=anna name=Zywicki\nquit\n")
        .rest();
    assert!(replies.ends_with(b"200:Ok.\n200:Bye!\n"));
    assert_eq!(gateway.ask(Ccso, "zyw*").complete(), "anna hero");
}

#[test]
fn no_reply_is_credited_to_the_wrong_query_at_the_cpu_limit() {
    // Each group's reply is longer than one of qi's writes.
    let mut entries = named(&["Vale Ayla", "Wren Bo", "Núñez Cy"]);
    for number in 0..20 {
        let alias = format!("long{number}");
        entries.push(entry(&[("alias", &alias), ("name", "Moss"), ("notes", &"9:30 ".repeat(50))]));
    }
    let queries = [
        ("vale", 1),
        ("nobody", 0),
        ("wren", 1),
        ("moss", 20),
        ("none", 0),
        ("nix", 0),
        ("núñez", 1),
    ];
    for form in CpuLimit::ALL {
        for keys in ["connections = 2", "connections = 1\npipeline = 16"] {
            let qi = QiServer::start(entries.clone(), Charset::Utf8);
            let gateway = Gateway::over(&[("far", &(qi.upstream() + keys))]);
            qi.limit_cpu(23, form);
            std::thread::scope(|scope| {
                for first in 0..4 {
                    let mut client = gateway.connect(Ccso);
                    scope.spawn(move || {
                        for (word, count) in queries.iter().cycle().skip(first).take(60) {
                            let answer = client.send(format!("query {word}\n")).answer(Ccso);
                            answer.complete();
                            let names = answer.values("name");
                            assert!(
                                names.len() == *count
                                    && names.iter().all(|name| name.to_lowercase().contains(word)),
                                "{form:?}, {keys}, {word}: {}",
                                answer.raw
                            );
                        }
                    });
                }
            });
            assert!(qi.accepted() > 10);
        }
    }
}

#[test]
fn a_repeated_reply_is_not_taken_for_the_outcome_of_a_write() {
    let hero = entry(&[("alias", "hero"), ("name", "Hero"), ("password", "cape")]);
    let qi = QiServer::start(vec![hero], Charset::Utf8);
    let config = Gateway::routed(&[("far", &qi.upstream())]);
    let gateway = super::drop_in::presenting(&config, "");
    let mut client = gateway.connect(Ccso);
    std::io::BufRead::read_until(
        &mut client.send("login hero\nclear cape\n").0,
        b'\n',
        &mut Vec::new(),
    )
    .unwrap();
    client.until("200:hero");
    qi.limit_cpu(3, CpuLimit::RepeatsReply);
    let replies = client.finish("add alias=anna name=Vale\nadd alias=bela name=Vale\n");
    assert_eq!(replies.matches("200:Ok.").count(), 1, "{replies}");
    qi.lift_cpu_limit();
    assert_eq!(gateway.find(Snqp, "vale").complete(), "anna");
}

#[test]
fn a_database_that_is_shut_off_is_a_temporary_fault_and_a_replica_is_asked() {
    let [primary, replica] = [serve(&["Vale"]), serve(&["Vale"])];
    let servers = format!(
        "servers = [\"{}\", {{ address = \"{}\", backup = true }}]",
        primary.address, replica.address
    );
    let gateway =
        Gateway::over(&[("far", &format!("protocol = \"ccso\"\n{servers}\nhealth = false"))]);
    assert_eq!(gateway.find(Ccso, "vale").complete(), "p0");
    primary.set_shut_off(true);
    for _ in 0..5 {
        assert_eq!(gateway.find(Ccso, "vale").complete(), "p0");
    }
    replica.set_shut_off(true);
    let answer = gateway.find(Ccso, "vale");
    assert_contains(answer.fault("475"), "Database shut off");
    assert_contains(&answer.raw, "\n475:");
}

#[test]
fn turning_read_only_costs_no_answer() {
    let qi = serve(&["Vale"]);
    let gateway = Gateway::over(&[("far", &(qi.upstream() + LONG_LIVED))]);
    assert_eq!(gateway.find(Snqp, "vale").complete(), "p0");
    qi.announce_read_only();
    assert_eq!(gateway.find(Snqp, "vale").complete(), "p0");
    qi.set_read_only(true);
    assert_eq!(gateway.find(Snqp, "vale").complete(), "p0");
}
