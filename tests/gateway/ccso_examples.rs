//! Each command example of the CCSO specifications, on invented data: the same codes, in the same order.

use crate::doubles::qi::encrypted;
use crate::doubles::{Double, latin1};
use crate::support::Protocol::Ccso;
use crate::support::{Entry, Gateway, LISTENERS, entry, people};

/// Returns the sample people and the administrator, whose alias is `hero`.
pub(crate) fn with_hero(site: &str) -> Vec<Entry> {
    people(site)
        .into_iter()
        .chain([entry(&[("alias", "hero"), ("name", "Hero"), ("password", "cape")])])
        .collect()
}

fn start(listener: &str) -> (Gateway, Double) {
    let double = Double::of(Ccso, with_hero("far"));
    let relation = "[relation.People]\nattributes = [\"Alias\", \"Name\", \"Email\", \"Department\", \"Notes\", \"Id\"]\nkey = \"Alias\"\n";
    let listeners = LISTENERS.replace("\"ccso\"", &format!("\"ccso\"\n{listener}"));
    let config =
        format!("{listeners}{relation}{}", Gateway::routed(&[("far", &double.upstream())]));
    (Gateway::run(Gateway::folder(&config)), double)
}

/// Reduces a reply to each line's code and, where it has one, its index. A run of equal
/// continuation lines is written once.
pub(crate) fn shape(reply: &[u8]) -> String {
    let reply = String::from_utf8_lossy(reply);
    let shapes = reply.lines().map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
        [code, index, _] if index.parse::<u32>().is_ok() => format!("{code}:{index}"),
        [code, ..] => code.to_owned(),
        [] => String::new(),
    });
    let mut shapes: Vec<String> = shapes.collect();
    shapes.dedup_by(|a, b| a == b && a.starts_with('-'));
    shapes.join(" ")
}

/// Sends each example's requests, and compares the [`shape`] of the reply with the expected one.
#[track_caller]
fn check(gateway: &Gateway, examples: &[(&str, &str)]) {
    for (requests, expected) in examples {
        let reply = gateway.connect(Ccso).send(latin1(&format!("{requests}\nexit\n"))).rest();
        assert_eq!(
            shape(&reply),
            format!("{expected} 200"),
            "{requests}\n{}",
            String::from_utf8_lossy(&reply)
        );
    }
}

#[test]
fn queries() {
    check(
        &start("").0,
        &[
            ("query name=varga department=music", "102 -200:1 200"),
            ("ph alias=far4", "102 -200:1 200"),
            ("query varga return alias email", "102 -200:1 -200:2 -508:2 -200:3 200"),
            ("query alias=far4 return id", "102 -508:1 200"),
            ("query name=varga department=moon", "501"),
            ("query name=varga name=ilona return email name", "102 -200:1 -200:2 200"),
        ],
    );
}

#[test]
fn logins() {
    check(
        &start("").0,
        &[
            (&format!("login far4\nanswer {}", encrypted("sesame")), "301 200"),
            ("login far4\nanswer wrong", "301 500"),
            ("login far4\nclear sesame\nlogout", "301 200 200"),
            ("xlogin 256 far4\nclear sesame", "529 500"),
            ("login far4\nquery nobody", "301 -523 501"),
            ("clear sesame", "500"),
        ],
    );
}

#[test]
fn changes() {
    let user = "login far4\nclear sesame\n";
    let hero = "login hero\nclear cape\n";
    check(
        &start("").0,
        &[
            ("change alias=far4 make notes=\"when it rains\"", "506"),
            (&format!("{user}change wen thorne make notes=\"\""), "301 200 200"),
            (&format!("{user}change wen thorne make name=\"Dr. Who\""), "301 200 -505 500"),
            (&format!("{user}change varga make email=a@b"), "301 200 518"),
            (&format!("{user}change ilona varga k make email=a@b"), "301 200 -510 500"),
            (&format!("{user}add name=\"moss ada\""), "301 200 511"),
            (
                &format!(
                    "{hero}add alias=new name=\"moss ada\"\nquery moss return alias\ndelete ada moss\nquery moss"
                ),
                "301 200 200 102 -200:1 200 200 501",
            ),
            (
                &format!("{hero}set limit=500\nchange varga make email=v@example.edu"),
                "301 200 200 200",
            ),
            (
                &format!("{hero}change alias=far4 force password=new\nlogin far4\nclear new"),
                "301 200 200 301 200",
            ),
        ],
    );
}

#[test]
fn information() {
    check(
        &start("").0,
        &[
            ("fields alias name", "-200:6 -200:3 200"),
            ("siteinfo", "-200:1 -200:2 -200:3 -200:4 200"),
            ("set verbose=off", "200"),
            ("set language=french", "-513 513"),
            ("set", "-200 200"),
            ("id 103", "200"),
            ("status", "200"),
            ("help", "-200:1 200"),
            ("help native", "-200:1 200"),
            ("help ph", "-200:1 200"),
            ("help ph add 475", "-200:1 -200:2 200"),
        ],
    );
    check(
        &start("read_only = true").0,
        &[("status", "201"), ("login far4", "517"), ("change varga make email=x", "517")],
    );
}
