//! No record is lost to the limits of qi's index, whatever protocol the client speaks.

use fastrand::Rng;

use super::{exchange, named, serve};
use crate::cip::pruning::centroid_of;
use crate::doubles::latin1;
use crate::doubles::qi::{Charset, QiServer};
use crate::exactness::seeded;
use crate::support::Protocol::{self, Ccso, Snqp};
use crate::support::{Entry, Folder, Gateway, LISTENERS, PEOPLE, assert_contains};

const CACHE: &str = "cache = { ttl = \"1h\" }\n";

fn select(gateway: &Gateway, condition: &str) -> crate::support::Answer {
    gateway.ask(Snqp, &format!("select * from People where {condition}"))
}

#[test]
fn a_word_is_found_in_every_case_and_form_in_which_it_is_stored() {
    let groups: [&[&str]; 7] = [
        &["Fernández-Villaverde", "FERNÁNDEZ-VILLAVERDE", "Ferna\u{301}ndez-Villaverde"],
        &["Öztürk", "öZTüRK", "O\u{308}ztürk"],
        &["Иванов", "иВаНоВ"],
        &["李"],
        &["Παπαδόπουλος", "ΠΑΠΑΔΌΠΟΥΛΟΣ", "Παπαδο\u{301}πουλος"],
        &["МакДональд-Петрова", "МАКДОНАЛЬД-ПЕТРОВА"],
        &["Hämäläinen-Väänänen", "HäMÄLäINEN-VÄäNÄNEN"],
    ];
    let qi = serve(&groups.concat());
    let gateway = Gateway::over(&[("far", &qi.upstream())]);
    for group in groups {
        for listener in Protocol::ALL {
            let answer = gateway.find(listener, group[0]);
            assert_eq!(answer.complete().split(' ').count(), group.len(), "{}", answer.raw);
        }
    }
    let answer = gateway.find(Snqp, "макдональд-петрова");
    assert_eq!(answer.complete().split(' ').count(), 2);
}

#[test]
fn a_database_in_latin1_is_searched_without_being_declared() {
    let qi = QiServer::start(named(&["Öztürk Ayla", "öztürk Can", "Miller Bo"]), Charset::Latin1);
    let gateway = Gateway::over(&[("far", &qi.upstream())]);
    for listener in Protocol::ALL {
        assert_eq!(gateway.find(listener, "ÖZTÜRK").complete(), "p0 p1");
    }
    let reply = exchange(gateway.address(Ccso), &latin1("query Öztürk ayla return name\n"));
    assert!(reply.ends_with(&latin1("name: Öztürk Ayla\n200:Ok.\n200:Bye!\n")));
}

#[test]
fn a_prefix_longer_than_the_index_and_a_plus_in_an_address_are_found() {
    let mut entries = named(&["Thompson Margaret", "Nemi Mary"]);
    entries[0].insert("email".into(), "margaret.thompson@example.edu".into());
    entries[1].insert("email".into(), "mary+ph@cs.example.edu".into());
    let qi = QiServer::start(entries, Charset::Utf8);
    let gateway = Gateway::over(&[("far", &qi.upstream())]);
    assert_eq!(select(&gateway, "Email = 'margaret.thompson@*'").complete(), "p0");
    assert_eq!(select(&gateway, "Email = 'mary+ph@cs.example.edu'").complete(), "p1");
    assert_eq!(gateway.ask(Ccso, "email=margaret.thompson@*").complete(), "p0");
    assert_eq!(gateway.ask(Ccso, "email=mary+ph@cs.example.edu").complete(), "p1");
}

#[test]
fn an_initial_is_found_beside_a_sure_key_and_is_a_fault_without_one() {
    let qi =
        serve(&["Milsen Zoë B", "Babamika Zoë", "Zyx John Q", "Quill John", "Øst Li", "Østby Bo"]);
    let gateway = Gateway::over(&[("far", &qi.upstream())]);
    assert_eq!(gateway.ask(Ccso, "Zoë b*").complete(), "p0 p1");
    assert_eq!(gateway.ask(Ccso, "john q*").complete(), "p2 p3");
    assert_eq!(select(&gateway, "Name = '* John Q*'").complete(), "p2");
    for (pattern, found) in [("Q*", "p3"), ("Øst*", "p4")] {
        let answer = select(&gateway, &format!("Name = '{pattern}'"));
        assert_contains(answer.fault("761"), "index may miss");
        assert_eq!(answer.aliases(), found);
    }
    // Alternatives that are sure keys are preferred to one request that is not.
    assert_eq!(select(&gateway, "Name = 'Q*' and Alias in ('p2', 'p3')").complete(), "p3");
}

#[test]
fn a_word_in_quotes_does_not_hide_its_entry() {
    let qi = serve(&["Vale Robert \"Bob\""]);
    let gateway = Gateway::over(&[("far", &qi.upstream())]);
    assert_eq!(select(&gateway, "Name = 'Vale Robert \"Bob\"'").complete(), "p0");
}

#[test]
fn the_byte_that_starts_a_telnet_command_is_never_sent_alone() {
    let qi = QiServer::start(named(&["ÿ Müller"]), Charset::Latin1);
    let gateway = Gateway::over(&[("far", &(qi.upstream() + "charset = \"latin1\""))]);
    assert_eq!(select(&gateway, "Name = 'ÿ müller'").complete(), "p0");
    assert_eq!(gateway.ask(Ccso, "müller ÿ").complete(), "p0");
    assert!(qi.searches().iter().all(|search| !search.contains('ÿ')));
}

#[test]
fn a_query_that_qi_could_answer_is_narrowed_until_it_is_under_the_limit() {
    let mut names = vec!["Müller Josef", "Mary Vale", " Mary Wren"];
    names.extend(["Miller Josef", "Moss Mary"].repeat(30));
    let qi = serve(&names);
    let gateway = Gateway::over(&[("far", &qi.upstream())]);
    assert_eq!(select(&gateway, "Name = 'müller josef'").complete(), "p0");
    assert_eq!(select(&gateway, "Name = 'mü*'").complete(), "p0");
    assert_eq!(select(&gateway, "Name = 'mary *'").complete(), "p1 p2");
}

#[test]
fn a_word_that_would_crash_qi_is_not_sent_whole() {
    let long = "x".repeat(300);
    let qi = serve(&[&long, &format!("{long}y")]);
    let gateway = Gateway::over(&[("far", &qi.upstream())]);
    for listener in Protocol::ALL {
        assert_eq!(gateway.find(listener, &long).complete(), "p0");
    }
}

#[test]
fn what_is_cached_or_pruned_changes_no_answer_to_a_ph_client() {
    let mut entries = named(&["Quill Marta", "Quill Jose\u{301}"]);
    for entry in &mut entries {
        entry.insert("department".into(), "computing services office".into());
    }
    let centroid = centroid_of(&entries, &["--complete", "--fields", "alias,name,department"]);
    entries[0].insert("sound".into(), "kwil".into());
    let qi = QiServer::start(entries, Charset::Utf8);
    let constraint = "constraints.Department = \"computing services office\"";
    for keys in [CACHE, "centroid.file = \"far.centroid\"", constraint] {
        let routed = Gateway::routed(&[("far", &(qi.upstream() + keys))]);
        let relation = PEOPLE.replace("\"Www\"]", "\"Www\", \"Sound\"]");
        let folder = Folder::new().with("far.centroid", &centroid);
        let gateway =
            Gateway::run(folder.with("gateway.toml", format!("{LISTENERS}{relation}{routed}")));
        assert_eq!(gateway.ask(Ccso, "quill").complete(), "p0 p1");
        assert_eq!(gateway.ask(Ccso, "quill department=comp*office").complete(), "p0 p1", "{keys}");
        assert_eq!(gateway.ask(Ccso, "quill jose*").complete(), "p1", "{keys}");
        assert_eq!(gateway.ask(Ccso, "sound=kwil").complete(), "p0", "{keys}");
    }
}

#[test]
fn a_line_that_qi_understands_is_understood() {
    let qi = serve(&["Vale Return", "Vale Make"]);
    let gateway = Gateway::over(&[("far", &qi.upstream())]);
    for (query, expected) in [
        ("=vale", "p0 p1"),
        ("name= vale", "p0 p1"),
        ("vale make alias", "p0 p1"),
        ("vale Return return alias", "p0"),
        ("vale Make", "p1"),
        ("vale make", "p1"),
        ("vale RETURN alias", "p0 p1"),
    ] {
        assert_eq!(gateway.ask(Ccso, query).complete(), expected, "{query}");
    }
}

/// Returns 300 people whose names are long, accented, hyphenated, common, or have an initial.
pub(super) fn awkward_people(rng: &mut Rng) -> Vec<Entry> {
    const WORDS: [&str; 16] = [
        "Fernández-Villaverde",
        "Öztürk",
        "ÖZTÜRK",
        "Wolfeschlegelsteinhausen",
        "Wolfeschlegelsteinberg",
        "john",
        "Mary",
        "Zoë",
        "B",
        "Q",
        "É",
        "O'Dea",
        "Li",
        "mary+ph",
        "Return",
        "Núñez,",
    ];
    let mut word = || match rng.u8(0..3) {
        0 => rng.choice(WORDS).unwrap().to_owned(),
        _ => (0..3).map(|_| rng.choice(["ba", "qu", "mi", "zo", "la"]).unwrap()).collect(),
    };
    let names: Vec<String> = (0..300).map(|_| [word(), word(), word()].join(" ")).collect();
    named(&names.iter().map(String::as_str).collect::<Vec<_>>())
}

/// Returns a Ph query for words of some entry's name, with wildcards and changes of case.
pub(super) fn random_query(rng: &mut Rng, entries: &[Entry]) -> String {
    let name = &rng.choice(entries).unwrap()["name"];
    let mut terms = Vec::new();
    for word in name.split(' ').take(rng.usize(1..4)) {
        let chars: Vec<char> = word.chars().collect();
        let (head, tail) = chars.split_at(rng.usize(1..=chars.len()));
        let head: String = head.iter().collect();
        let tail: String = tail.iter().skip(1).collect();
        terms.push(match rng.u8(0..9) {
            0 | 1 => format!("{head}*"),
            2 => format!("{head}?{tail}"),
            3 => format!("{head}*{tail}"),
            4 => word.to_uppercase(),
            5 => format!("name=\"{name}\""),
            _ => word.to_owned(),
        });
    }
    format!("query {} return alias name\r\n", terms.join(" "))
}

#[test]
fn a_ph_client_gets_every_entry_that_qi_gives_it_and_no_fault() {
    let mut rng = seeded();
    let entries = awkward_people(&mut rng);
    for (charset, keys) in [(Charset::Utf8, CACHE), (Charset::Latin1, "pipeline = 8")] {
        let qi = QiServer::start(entries.clone(), charset);
        let gateway = Gateway::over(&[("far", &(qi.upstream() + keys))]);
        let mut answered = 0;
        for _ in 0..300 {
            let query = random_query(&mut rng, &entries);
            let bytes = if keys == CACHE { query.clone().into_bytes() } else { latin1(&query) };
            let [direct, through] = [qi.address, gateway.address(Ccso)]
                .map(|address| String::from_utf8_lossy(&exchange(address, &bytes)).into_owned());
            if direct.starts_with("102:") || direct.starts_with("501:") {
                assert!(!through.contains("Incomplete"), "{query}{direct}{through}");
            }
            for line in direct.lines().filter_map(|line| line.split_once(" alias: ")) {
                assert_contains(&through, &format!(" alias: {}\n", line.1));
            }
            answered += usize::from(direct.starts_with("102:"));
        }
        assert!(answered > 100, "only {answered} found entries");
    }
}
