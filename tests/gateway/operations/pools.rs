//! The bounds on connections to a server.

use super::{over, replicas, spread};
use crate::doubles::{Behavior, Double, qi};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Protocol, assert_contains, client, people, wait_until};

#[test]
fn requests_queue_for_a_bounded_pool_and_are_refused_past_the_queue() {
    for protocol in Protocol::ALL {
        let doubles = replicas::<1>(protocol);
        let gateway = over(
            protocol,
            &[&doubles[0].address],
            "connections = 2\nqueue = 3\ntimeout = \"1h\"\nhealth = false",
        );
        spread(&gateway, &doubles, 1);
        doubles[0].set(Behavior::Hang);
        let mut conns: Vec<_> = (0..5).map(|_| gateway.connect(Ccso)).collect();
        for conn in &mut conns {
            conn.send("query thorne\n");
        }
        wait_until("the queue is full", || gateway.metric("pool_waiting_requests", &[]) == 3.0);
        assert_contains(gateway.find(Ccso, "thorne").fault("475"), "Too many requests are waiting");
        doubles[0].set(Behavior::Normal);
        for conn in &mut conns {
            assert_eq!(conn.answer(Ccso).complete(), "far4");
        }
        assert_eq!((doubles[0].accepted(), gateway.servers("failures")[0].as_u64()), (2, Some(0)));
    }
}

#[test]
fn connections_close_when_idle_and_when_old() {
    let doubles = replicas::<1>(Ccso);
    let gateway = over(Ccso, &[&doubles[0].address], "idle_timeout = \"100ms\"\nhealth = false");
    spread(&gateway, &doubles, 1);
    wait_until("it is closed", || gateway.metric("pool_connections", &[]) == 0.0);
    let gateway = over(Ccso, &[&doubles[0].address], "lifetime = \"100ms\"\nhealth = false");
    let before = doubles[0].accepted();
    wait_until("busy connections are renewed", || {
        spread(&gateway, &doubles, 1) == [1] && doubles[0].accepted() > before + 2
    });
}

#[test]
fn pipelined_requests_share_a_connection_and_each_gets_its_own_answer() {
    let qi = qi::Qi { fields: qi::fields(), entries: people("far") };
    // Answers only once four queries are in flight together.
    let double = Double::start(Ccso, move |conn| {
        let fields = qi.reply(&conn.line()?);
        conn.send(fields)?;
        loop {
            let replies = [conn.line()?, conn.line()?, conn.line()?, conn.line()?]
                .map(|line| qi.reply(&line));
            conn.send(replies.concat())?;
        }
    });
    let gateway = over(Ccso, &[&double.address], "pipeline = 4\nconnections = 1\nhealth = false");
    let mut conns: Vec<_> =
        (0..8).map(|n| (gateway.connect(Ccso), format!("far{}", n % 4 + 1))).collect();
    for (conn, alias) in &mut conns {
        conn.send(format!("query alias={alias}\n"));
    }
    for (conn, alias) in &mut conns {
        assert_eq!(conn.answer(Ccso).complete(), *alias);
    }
    assert_eq!(double.accepted(), 1);
}

#[test]
fn a_reply_that_nobody_asked_for_never_becomes_the_next_answer() {
    let doubles = replicas::<1>(Ccso);
    let gateway = over(Ccso, &[&doubles[0].address], "connections = 1");
    doubles[0].set(Behavior::Reply("501:No matches.\n501:No matches.\n".into()));
    assert_eq!(gateway.find(Ccso, "nobody").complete(), "");
    doubles[0].set(Behavior::Normal);
    spread(&gateway, &doubles, 1);
}

#[test]
fn a_health_check_does_not_break_a_slow_query_on_a_pipelined_connection() {
    let doubles = replicas::<1>(Ccso);
    let gateway = over(
        Ccso,
        &[&doubles[0].address],
        "pipeline = 8\ntimeout = \"1h\"\nhealth = { interval = \"20ms\", timeout = \"1s\" }",
    );
    doubles[0].set(Behavior::Hang);
    let mut conn = gateway.connect(Ccso);
    conn.send("query thorne\n");
    wait_until("checks use a connection of their own", || doubles[0].accepted() == 2);
    doubles[0].set(Behavior::Normal);
    assert_eq!(conn.answer(Ccso).complete(), "far4");
}

#[test]
fn a_garbled_reply_does_not_take_in_the_one_behind_it() {
    let server = Double::start(Ccso, |conn| {
        if conn.line()? != "fields" {
            return Ok(());
        }
        conn.send("-200:1:name:max 64 Indexed Lookup Public Default\n200:Ok.\n")?;
        let queries = [conn.line()?, conn.line()?];
        let entries = |query: &str| format!("-200:1: name: {query}\n-200:2: name: {query}\n");
        conn.send(format!(
            "{}warning\n200:Ok.\n{}200:Ok.\n",
            entries(&queries[0]),
            entries(&queries[1])
        ))
    });
    let gateway = over(
        Ccso,
        &[&server.address],
        "connections = 1\npipeline = 2\nhealth = false\nretries = 0\ntimeout = \"2s\"",
    );
    let mut conns = ["smith", "jones"].map(|name| (name, gateway.connect(Ccso)));
    for (name, conn) in &mut conns {
        conn.send(format!("query {name}\n"));
    }
    let answers = conns.map(|(name, mut conn)| (name, conn.answer(Ccso)));
    for (name, answer) in &answers {
        assert!(
            !answer.faults.is_empty()
                && answer
                    .values("name")
                    .iter()
                    .all(|text| text.contains(name) && !text.contains('\n'))
        );
    }
    assert_eq!(answers.iter().map(|(_, answer)| answer.records.len()).sum::<usize>(), 1);
}

#[test]
fn a_client_that_sends_queries_and_never_reads_holds_no_connection() {
    let server = Double::start(Ccso, |conn| {
        loop {
            let fields = "-200:1:name:max 64 Indexed Lookup Public Default\n".to_owned();
            let entry = format!("-200:1: name: long {}\n", "x".repeat(30_000));
            let lines = if conn.line()? == "fields" { fields } else { entry };
            // Longer than the gateway waits before it writes what it has.
            std::thread::sleep(std::time::Duration::from_millis(8));
            conn.send(lines + "200:Ok.\n")?;
        }
    });
    let gateway = over(Ccso, &[&server.address], "connections = 1\nhealth = false");
    let mut stalled = gateway.connect(Snqp);
    stalled.send(client::name_request(Snqp, "long").repeat(600));
    let mut asked = 0.0;
    let mut unchanged = 0;
    wait_until("it has stalled", || {
        let now = gateway.metric("upstream_queries_total", &[]);
        unchanged = if std::mem::replace(&mut asked, now) == now { unchanged + 1 } else { 0 };
        unchanged > 20
    });
    assert!(asked < 600.0);
    assert_eq!(gateway.find(Ccso, "long").records.len(), 1);
}
