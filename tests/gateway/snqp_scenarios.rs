//! The scenarios of RFC 2259 §2, on invented data, and SQL beyond the minimum.

use crate::doubles::{Behavior, Double};
use crate::snqp_listener::codes;
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Gateway, LISTENERS, PEOPLE, assert_contains, people, wait_until};

#[test]
fn a_new_user() {
    let script = "relations\nattributes People\nquery\nselect * from People where\n name = \"V*\" and alias = \"file1\" and\n department = \"Soil Sc*\";\n.\nquit\n";
    let reply = Gateway::origin().exchange(Snqp, script);
    assert_eq!(codes(&reply), "211 212 350 351 250 221");
    assert_contains(
        &reply,
        "Www: http://example.edu/iv\r\nSource: file://file:0/alias=file1\r\n.\r\n250 All queries processed.  Current through ",
    );
}

#[test]
fn a_user_with_ccso_and_currentness_preferences() {
    let listeners = LISTENERS.replace("\"snqp\"", "\"snqp\"\ntime_zone = \"HST10\"");
    let gateway = Gateway::run(Gateway::folder(&format!(
        "{listeners}{PEOPLE}{}",
        Gateway::routed(&[Gateway::FILE])
    )));
    let script = "compare ccso\nquery 11-Jun-2026 23:00\nselect name, email from People where name = \"varga\" and department = \"so*\";\n.\n\
                  relations 11-Jun-2026 23:00 EDT\nattributes People 11-Jun-2026 23:00\nquery yesterday\n";
    let reply = gateway.exchange(Snqp, script);
    assert_eq!(codes(&reply), "213 350 351 250 211 212 502");
    assert_contains(
        &reply,
        "ended with .\r\nName: Varga Ilona K\r\nEmail: iv@example.edu\r\n.\r\n",
    );
    assert_eq!(reply.matches(" HST.\r\n").count(), 3, "{reply}");
}

#[test]
fn a_graphical_program() {
    let script = "imagui\nquery\nselect * from Peple where name = \"Moss\";\n.\nquery\n\nselect * from People wher name = \"Moss\";\n.\n\
                  query\nselect * from People where name = \"Moss\";\n.\nnoimagui\nquery\nselect;\n.\n";
    let reply = Gateway::origin().exchange(Snqp, script);
    assert_eq!(codes(&reply), "215 350 735 735 250 350 730 250 350 340 250 215 350 700 250");
    for part in [
        "735 0000001a000015 e Unknown relation, \"Peple\"\r\n735 0000001a000027 e Attribute \"name\"",
        "730 0000002a000022 e ",
        "340 Searching 1 ",
    ] {
        assert_contains(&reply, part);
    }
}

#[test]
fn a_user_who_changes_their_mind() {
    let double = Double::of(Ccso, people("far"));
    double.set(Behavior::Hang);
    let gateway = Gateway::over(&[
        Gateway::FILE,
        ("far", &(double.upstream() + "timeout = \"1h\"\nconstraints.Department = \"law\"")),
    ]);
    let mut conn = gateway.connect(Snqp);
    conn.send("query\nselect * from people where name = \"Smith\";\nselect alias from people where name = \"Thorne*\"\n and department = \"music\";\nselect * from people where name = \"Brown\";\n.\n");
    let mut reply = String::new();
    for (count, command, last) in [(1, "next\n", "352 "), (2, "stop\n", "251 ")] {
        wait_until("a search is running", || double.searches().len() == count);
        reply += &conn.send(command).until(last);
    }
    assert_eq!(codes(&reply), "350 353 351 352 251");
    assert_contains(&reply, "352 Beginning next query.  Previous query current through ");
    assert_eq!(gateway.metric("pool_active_requests", &[]), 2.0);
    double.set(Behavior::Normal);
    wait_until("the server's replies free the connections", || {
        gateway.metric("pool_active_requests", &[]) == 0.0
    });
    assert_eq!(gateway.metric("requests_total", &["cancelled"]), 2.0);
}

#[test]
fn a_user_who_worries_about_costs() {
    let [north, south] = ["north", "south"].map(|site| Double::of(Ccso, people(site)));
    let extra_config = [(&north, "music"), (&south, "law")].map(|(double, department)| {
        format!("{}constraints.Department = \"{department}\"", double.upstream())
    });
    let gateway =
        Gateway::over(&[("north", &extra_config[0]), ("south", &extra_config[1]), Gateway::FILE]);
    let query =
        |more: &str| format!("query\nselect * from people where name = \"Thorne*\" {more};\n.\n");
    let reply = gateway.exchange(Snqp, format!("advice\n{}", query("and department = \"m*\"")));
    assert_eq!(codes(&reply), "214 350 354 355 250");
    assert_contains(
        &reply,
        &format!(
            "contact 2 data repositories, ended with .\r\n{}/* north\r\nfile://file:0/* file\r\n.\r\n",
            north.location()
        ),
    );
    assert_contains(
        &reply,
        "2 attributes that may constrain the query, ended with .\r\nDepartment\r\nSource\r\n.\r\n",
    );
    let reply = gateway.exchange(Snqp, "advice People department\nadvice people Email\nadvice X y\nadvice People y\nquery\nselect * from People;\n.\n");
    assert_eq!(codes(&reply), "214 214 553 554 350 356 357 250");
    assert_contains(
        &reply,
        "4 possible values for attribute \"Department\", ended with .\r\nlaw\r\nmusic\r\nscience\r\nsoil science\r\n.\r\n",
    );
    assert_eq!(north.searches().len() + south.searches().len(), 0);
    let reply = gateway.exchange(
        Snqp,
        format!("advice\nnoadvice\n{}", query(&format!("and source = \"{}/*\"", north.location()))),
    );
    assert_eq!(codes(&reply), "214 216 350 351 250");
    assert_contains(&reply, "alias=north4");
}

#[test]
fn sql_beyond_the_minimum() {
    let gateway = Gateway::origin();
    for (sql, field, expected) in [
        (
            "* from People p where p.Name like '_arga %' and not (Email is null or Alias in ('x', 'y'))",
            "alias",
            "file1",
        ),
        (
            "Alias from People where Department <> 'music' order by Email desc",
            "alias",
            "file3 file1",
        ),
        (
            "distinct Department from People order by Department limit 2",
            "department",
            "music science",
        ),
        (
            "Alias from People where Name not like 'v%' or Alias = 'file1' order by Www, Name limit 2 offset 1",
            "alias",
            "file3 file4",
        ),
    ] {
        assert_eq!(gateway.ask(Snqp, &format!("select {sql}")).values(field).join(" "), expected);
    }
    assert_contains(
        gateway.ask(Snqp, "select * from People a join People b on a.Name = b.Name").fault("750"),
        "Joins are not supported",
    );
    let listeners = LISTENERS.replace("\"snqp\"", "\"snqp\"\nmax_records = 2");
    let strict = Gateway::run(Gateway::folder(&format!(
        "{listeners}{PEOPLE}{}",
        Gateway::routed(&[Gateway::FILE])
    )));
    strict.ask(Snqp, "select * from People order by Name").fault("557");
}
