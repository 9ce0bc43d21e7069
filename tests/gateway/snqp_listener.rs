//! The SNQP listener, byte for byte.

use crate::doubles::{Behavior, Double};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Gateway, assert_contains, people, wait_until};

/// Returns the codes of the replies, without the greeting.
pub(crate) fn codes(reply: &str) -> String {
    let finals = reply.lines().filter_map(|line| line.split_once(' ')).map(|(code, _)| code);
    finals.filter(|code| code.parse::<u16>().is_ok()).skip(1).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_piped_script_gets_its_whole_answer_before_the_goodbye() {
    let script = "RELATIONS\nattributes people\rquery\r\nselect name, Notes from people\n where alias = 'file2';\n.\nquit\n";
    let expected = "220 nomengate Nomengate Query Service ready\n\
        211-There is 1 relation defined:\n211 People\n\
        212-There are 7 attributes in relation \"People\":\n\
        212-Alias\n212-Name\n212-Email\n212-Department\n212-Notes\n212-Www\n212 Source\n\
        350 Send the query text, end with .\n351 Partial response follows, ended with .\n\
        Name: Varga Béla\nNotes: said \"hi\": a\\b\n     : .\n     : 200:Ok.\n     :\n     : 250 </results> & é\n.\n\
        250 All queries processed.  Current through TIME.\n221 nomengate closing transmission channel\n";
    let reply = Gateway::origin().exchange(Snqp, script);
    let time = reply.split("through ").nth(1).unwrap().split('.').next().unwrap();
    assert_eq!(reply.replace(time, "TIME"), expected.replace('\n', "\r\n"));
}

#[test]
fn each_command_gets_the_code_in_the_tables() {
    let gateway = Gateway::origin();
    for (command, code) in [
        ("compare", "213"),
        ("compare CCSO", "213"),
        ("compare soundex", "555"),
        ("compare a b", "502"),
        ("attributes Places", "553"),
        ("help", "210"),
        ("help QUERY", "210"),
        ("help me", "500"),
        ("stop", "450"),
        ("next", "450"),
        ("noadvice", "216"),
        ("noimagui", "215"),
        ("frobnicate", "501"),
        ("\r\n  \r\nquit", "221"),
        ("query\n.", "350 700 250"),
        ("query\nselect * from People wher a = 'b';\n.", "350 700 250"),
        ("query\nselect * from Peple;\n.", "350 750 250"),
        ("query\nselect Age from People where Height = '2';\n.", "350 750 750 250"),
        ("query\nselect * from People where Name = \"open;\n.", "350 700 250"),
    ] {
        assert_eq!(codes(&gateway.exchange(Snqp, format!("{command}\r\n"))), code, "{command}");
    }
}

#[test]
fn the_default_comparison_is_whole_and_ccso_is_by_words() {
    let gateway = Gateway::origin();
    let sql = "select * from People where Name = \"ilona varga\"";
    assert_eq!(gateway.ask(Snqp, sql).complete(), "file3");
    assert_eq!(gateway.ask(Snqp, &format!("compare ccso\n{sql}")).complete(), "file1 file3");
    let sql = "select * from People where Name = \"v*k\"";
    assert_eq!(gateway.ask(Snqp, sql).complete(), "file1");
    assert_eq!(gateway.ask(Snqp, &format!("compare ccso\n{sql}")).complete(), "");
}

#[test]
fn a_record_without_the_projected_attribute_still_counts() {
    let answer = Gateway::origin().ask(Snqp, "select Email from People where Name = 'varga*'");
    assert_eq!(answer.values("email"), ["iv@example.edu", ""]);
}

#[test]
fn stop_ends_a_running_query_and_the_session_goes_on() {
    let double = Double::of(Ccso, people("far"));
    double.set(Behavior::Hang);
    let gateway = Gateway::over(&[("far", &(double.upstream() + "timeout = \"1h\""))]);
    let mut conn = gateway.connect(Snqp);
    conn.send("query\nselect * from People where Name = 'varga*';\nselect * from People;\n.\n");
    wait_until("the search is sent", || double.searches().len() == 1);
    assert_eq!(codes(&conn.finish("STOP\ncompare\n")), "350 251 213");
}

#[test]
fn an_endless_line_or_block_is_refused() {
    let gateway = Gateway::origin();
    assert_contains(&gateway.exchange(Snqp, "x".repeat(100_000)), "421 The request is longer");
    assert_contains(&gateway.exchange(Snqp, "query\n".repeat(30_000)), "421 The request is longer");
}
