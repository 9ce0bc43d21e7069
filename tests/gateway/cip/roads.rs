//! A ROADS server as an upstream.

use super::mesh::prunes;
use super::pruning::centroid_of;
use super::{WHOIS, WHOIS_LISTENER, ask, config, handles, start, whois_upstream};
use crate::doubles::roads::{self, Record};
use crate::doubles::{Double, latin1};
use crate::support::Protocol::Snqp;
use crate::support::{
    Answer, Gateway, LISTENERS, assert_contains, entry, nomengate, run_on_free_ports, wait_until,
};

pub(super) const HIT_LIMIT: usize = 10;

/// Returns a few awkward people among more plain ones than the hit limit, and two documents.
pub(super) fn records() -> Vec<Record> {
    let person = |handle: &str, name: &[u8], department: &str| {
        Record::new("user", handle, &[("Name", name), ("Department", department.as_bytes())])
    };
    let mut records = vec![
        person("u1", b"An Nguyen", "Geology"),
        person("u2", b"Malcolm X", "Room 7"),
        person("u3", &latin1("José Muñoz"), "R&D"),
        person("u4", "JOSÉ MUÑOZ".as_bytes(), "Geography"),
        person("u5", "Jose\u{301} Mun\u{303}oz".as_bytes(), "Lab_Seven"),
        person("u6", b"Sean O'Brien", "School of Law"),
        person("u7", b"Mary Smith-Jones", "Room 12"),
        person("Staff8", b"Zoe Varga,Ilona", "zoe"),
        Record::new("user", "u9", &[("Name", b"Anna Quill"), ("URI", b"http://example.org/q")]),
        Record::new("document", "d1", &[("Title", b"Tides"), ("Author-Name", b"Ada Quill")]),
        Record::new("document", "d2", &[("Title", b"Maps"), ("URI", b"http://example.org/m")]),
    ];
    for number in 0..2 * HIT_LIMIT {
        records.push(person(
            &format!("p{number}"),
            format!("Pat Plain{number}").as_bytes(),
            "Drama",
        ));
    }
    records
}

pub(super) fn gateway(double: &Double, rest: &str) -> Gateway {
    let keys = format!("template = \"user\"\nmap.Www = \"URI-v*\"\n{rest}");
    start("", &[("roads", &whois_upstream(double.address, &keys))])
}

fn select(gateway: &Gateway, condition: &str) -> Answer {
    gateway.ask(Snqp, &format!("select * from People where {condition}"))
}

#[test]
fn searches_are_exact_above_the_hit_limit_with_and_without_a_centroid() {
    for centroid in ["", "centroid.poll = \"1h\""] {
        let double = roads::start(records(), HIT_LIMIT);
        let gateway = gateway(&double, centroid);
        if !centroid.is_empty() {
            wait_until("it is indexed", || prunes(&gateway, "tides"));
        }
        for (condition, expected) in [
            (r#"Department = "Geo*""#, "u1 u4"),
            (r#"Department = "*ology""#, "u1"),
            (r#"Name = "An Nguyen""#, "u1"),
            (r#"Name = "malcolm x""#, "u2"),
            (r#"Department = "Room 7""#, "u2"),
            (r#"Department = "School of Law""#, "u6"),
            (r#"Department = "Lab_Seven""#, "u5"),
            (r#"Name = "josé muñoz""#, "u3 u4 u5"),
            (r#"Name = "*ÑOZ""#, "u3 u4 u5"),
            (r#"Name = "Sean O'B*""#, "u6"),
            (r#"Name = "* Smith-Jones""#, "u7"),
            (r#"Name = "Zoe *""#, "Staff8"),
            (r#"Name = "*,Ilona""#, "Staff8"),
            (r#"Department = "Drama" and (Name = "Pat Plain3" or Name = "Pat Plain4")"#, "p3 p4"),
            (r#"Name = "Anna*" and Www = "http://example.org/q""#, "u9"),
            (r#"Alias = "U6" or Alias = "staff8""#, "Staff8 u6"),
            (r#"Alias = "u99""#, ""),
            (r#"Name = "Nobody""#, ""),
        ] {
            assert_eq!(select(&gateway, condition).complete(), expected, "{condition}");
        }
        let searches = double.searches();
        assert!(!searches.iter().any(|line| line.starts_with("template=user:")), "{searches:?}");
        assert_eq!(select(&gateway, r#"Department = "r&d""#).complete(), "u3");
    }
}

#[test]
fn a_word_that_the_index_lacks_is_found_in_a_small_template_and_is_a_fault_in_a_large_one() {
    let [small, large] = [100, HIT_LIMIT].map(|hit_limit| roads::start(records(), hit_limit));
    let [small, large] = [&small, &large].map(|double| gateway(double, "centroid.poll = \"1h\""));
    wait_until("both are indexed", || prunes(&small, "tides") && prunes(&large, "tides"));
    for (condition, expected) in [
        (r#"Name = "An*""#, "u1 u9"),
        (r#"Name = "* X""#, "u2"),
        (r#"Www = "http://example.org/q""#, "u9"),
        (r#"Alias = "../u1|""#, ""),
    ] {
        assert_eq!(select(&small, condition).complete(), expected, "{condition}");
        assert_eq!(select(&large, condition).faults.len(), 1, "{condition}");
    }
    let partial = select(&large, r#"Name = "An*""#);
    assert_contains(partial.fault("761"), "may miss some matches");
    assert_eq!(partial.aliases(), "u9");
    assert_eq!(select(&large, r#"Department = "Drama""#).records.len(), HIT_LIMIT);
}

#[test]
fn an_operators_own_stop_words_and_unindexed_fields_are_not_sent() {
    let double = roads::start(records(), HIT_LIMIT);
    let gateway = gateway(&double, "stop_words = [\"Sean\"]\nunindexed_fields = [\"department\"]");
    let answer = select(&gateway, r#"Name = "Sean O'Brien" and Department = "School*""#);
    assert_eq!(answer.complete(), "u6");
    assert!(double.searches()[0].starts_with("template=user and Name=brien:"));
}

#[test]
fn a_whois_client_gets_what_the_server_finds_by_its_own_words() {
    let double = roads::start(records(), HIT_LIMIT);
    let gateway = gateway(&double, "");
    assert_eq!(
        ask(&gateway, "name=smith:format=handle"),
        "% 200 Command okay|# HANDLE People NOMENGATE u7|% 226 Transaction complete"
    );
    assert_eq!(gateway.find(Snqp, "smith").complete(), "");
}

#[test]
fn init_takes_a_template_that_has_records_or_the_one_that_is_named() {
    let double = roads::start(records(), HIT_LIMIT);
    let url = format!("whois://{}", double.address);
    assert_contains(&nomengate(&["init", &url]).stdout, "template = \"user\"");
    assert_contains(
        &nomengate(&["init", &url, "--template", "people"]).stderr,
        "There is no template people",
    );
    let config = nomengate(&["init", &url, "--template", "document"]).stdout;
    assert_contains(&config, r#""Handle", "Title", "URI", "Author-Handle", "Author-Name", "#);

    let documents = roads::start(records().drain(9..11).collect(), HIT_LIMIT);
    let config = nomengate(&["init", &format!("whois://{}", documents.address)]).stdout;
    assert_contains(&config, "template = \"document\"");
}

#[test]
fn the_fields_of_a_cluster_are_read_under_their_own_names() {
    let double = roads::start(records(), HIT_LIMIT);
    let keys = "template = \"document\"\nmap.Name = \"Author-Name\"\nmap.Www = \"URI\"";
    let gateway = Gateway::over(&[("roads", &whois_upstream(double.address, keys))]);
    assert_eq!(gateway.find(Snqp, "quill").complete(), "d1");
    assert_eq!(select(&gateway, r#"Www = "*/m""#).complete(), "d2");
}

#[test]
fn the_query_command_does_not_take_the_hit_count_for_a_record() {
    let double = roads::start(records(), HIT_LIMIT);
    let url = format!("whois://{}", double.address);
    assert_eq!(
        nomengate(&["query", &url, "name=nguyen", "--format", "csv"]).stdout,
        "\"Name\",\"Department\"\n\"An Nguyen\",\"Geology\"\n"
    );
}

#[test]
fn the_last_word_of_the_index_is_found_in_every_case() {
    let person = |handle, name: &[u8]| Record::new("user", handle, &[("Name", name)]);
    let double = roads::start(vec![person("u1", b"Zoe"), person("u2", b"zoe")], HIT_LIMIT);
    assert_eq!(gateway(&double, "").find(Snqp, "zoe").complete(), "u1 u2");
}

#[test]
fn a_centroid_from_a_dump_keeps_what_the_server_finds_by_its_own_words() {
    let names = [("u1", "Mary Smith-Jones"), ("u2", "Ann Lee Wong")];
    let records = names.map(|(id, name)| Record::new("user", id, &[("Name", name.as_bytes())]));
    let double = roads::start(records.into(), HIT_LIMIT);
    let dump = names.map(|(_, name)| entry(&[("name", name)]));
    let keys = "template = \"user\"\nmap.Notes = { value = \"R&D\" }\ncentroid.file = \"centroid\"";
    let folder = Gateway::folder(&config("", &[("roads", &whois_upstream(double.address, keys))]));
    let gateway = Gateway::run(folder.with("centroid", centroid_of(&dump, &["--fields", "name"])));
    for search in ["name=nobody", "name=smith-nobody"] {
        assert_eq!(handles(&gateway, search), [""; 0]);
    }
    assert_eq!(gateway.find(Snqp, "lee-wong").complete(), "");
    assert_eq!(double.searches(), [""; 0]);
    for (search, expected) in [
        ("name=smith", "u1"),
        ("name=jon;search=lstring", "u1"),
        ("name=smith-jones notes=r&d", "u1"),
        ("name=lee-wong", "u2"),
        ("name=lee-wo;search=lstring or name=nobody", "u2"),
    ] {
        assert_eq!(handles(&gateway, search), [expected], "{search}");
    }
}

#[test]
fn a_complete_centroid_does_not_rule_out_the_fields_of_the_start_line() {
    let double = roads::start(records(), 100);
    let relation =
        "[relation.People]\nattributes = [\"Name\", \"Handle\", \"Template_Type\", \"Email\"]\n";
    let upstream =
        whois_upstream(double.address, "template = \"user\"\ncentroid.file = \"centroid\"");
    let routed = Gateway::routed(&[("roads", &upstream)]);
    let centroid =
        centroid_of(&[entry(&[("name", "An Nguyen")])], &["--fields", "name", "--complete"]);
    let folder = Gateway::folder(&format!("{LISTENERS}{relation}{routed}"));
    let gateway = Gateway::run(folder.with("centroid", centroid));
    assert_eq!(select(&gateway, "Email = 'x@y'").complete(), "");
    assert_eq!(double.searches(), [""; 0]);
    for condition in ["Handle = 'u1'", "Template_Type = 'user' and Name = 'An Nguyen'"] {
        assert_eq!(select(&gateway, condition).values("name"), ["An Nguyen"], "{condition}");
    }
}

#[test]
fn init_takes_the_title_for_a_missing_name_and_the_handle_for_a_missing_key() {
    let double = roads::start(records(), HIT_LIMIT);
    let url = format!("whois://{}", double.address);
    for (template, name) in [("document", "Title"), ("user", "Name")] {
        let config = nomengate(&["init", &url, "--template", template]).stdout;
        assert_contains(&config, &format!("key = \"Handle\"\nname = \"{name}\"\n"));
    }
}

#[test]
fn handles_that_differ_only_in_case_are_all_found() {
    let mut records = records();
    for handle in ["ab", "AB", "aB", "staff8"] {
        records.push(Record::new("user", handle, &[("Name", b"Twin")]));
    }
    let double = roads::start(records, HIT_LIMIT);
    let gateway = gateway(&double, "");
    assert_eq!(select(&gateway, "Alias = 'ab'").complete(), "AB aB ab");
    assert_eq!(select(&gateway, "Alias = 'STAFF8'").complete(), "Staff8 staff8");
    assert_eq!(
        select(&gateway, "Alias = 'staff8' and Notes <> 'x' and Name = '*n'").complete(),
        "staff8"
    );
}

#[test]
fn a_handle_with_an_underscore_or_a_tag_is_looked_up_without_a_scan() {
    let mut records = records();
    records.push(Record::new("user", "j_smith", &[("Name", b"Jo Smith")]));
    records.push(Record::new("user", "file1", &[("Name", b"Twin")]));
    let double = roads::start(records, HIT_LIMIT);
    let roads = whois_upstream(double.address, "template = \"user\"");
    let gateway = start("", &[Gateway::FILE, ("roads", &roads)]);
    assert_eq!(handles(&gateway, "!j_smith"), ["j_smith"]);
    let tagged = handles(&gateway, "!file1");
    assert_eq!(tagged.len(), 2);
    for handle in &tagged {
        assert_eq!(handles(&gateway, &format!("!{handle}")), std::slice::from_ref(handle));
    }
    let searches = double.searches();
    assert!(searches.iter().all(|line| line.starts_with('!')), "{searches:?}");
}

/// Runs what `init` writes for this server, with a WHOIS++ listener.
fn gateway_from_init(address: std::net::SocketAddr) -> Gateway {
    let config = nomengate(&["init", &format!("whois://{address}")]).stdout;
    run_on_free_ports(&(config + WHOIS_LISTENER))
}

#[test]
fn a_bare_word_is_answered_as_the_server_answers_it() {
    let double = roads::start(records(), HIT_LIMIT);
    let inner = gateway_from_init(double.address);
    let outer = gateway_from_init(inner.address(WHOIS));
    for (search, expected) in [
        ("quill", "u9"),
        ("zzyzx", ""),
        ("jones", "u7"),
        ("geo;search=lstring", "u1 u4"),
        ("room and mary", "u7"),
        ("room and not jones", "u2"),
        ("(room and not jones) or quill", "u2 u9"),
        ("nguyen or quill", "u1 u9"),
        ("department=drama and plain3", "p3"),
    ] {
        assert_eq!(handles(&inner, search).join(" "), expected, "{search}");
        assert_eq!(handles(&outer, search).join(" "), expected, "{search}");
    }
    assert_eq!(handles(&inner, "\"anna quill\""), ["u9"]);
    // These may match where the index cannot tell, and do not stand for a bare word that it can.
    for search in ["x", "uri=http", "name=quill or uri=http"] {
        assert_contains(&ask(&inner, search), "% 50");
    }
    assert_eq!(select(&inner, "Name = 'quill' or URI = 'quill'").faults.len(), 1);
}

#[test]
fn a_whois_client_gets_a_whole_word_whose_prefix_has_too_many_hits() {
    let mut records = records();
    for number in 0..=HIT_LIMIT {
        records.push(Record::new("user", &format!("w{number}"), &[("Name", b"Wuthering")]));
    }
    records.push(Record::new("user", "wu", &[("Name", b"Wu")]));
    let double = roads::start(records, HIT_LIMIT);
    let inner = gateway(&double, "");
    assert_eq!(handles(&inner, "name=wu"), ["wu"]);
    // Any other client is told that the word might have been the last of the index.
    let outer = start("", &[("inner", &whois_upstream(inner.address(WHOIS), ""))]);
    for gateway in [&inner, &outer] {
        assert_contains(select(gateway, "Name = 'Wu'").fault("761"), "may miss some matches");
    }
}

#[test]
fn a_client_keeps_the_servers_names_for_attributes_and_the_template() {
    let mut records = records();
    records.push(Record::new(
        "user",
        "prof",
        &[("Name", b"Mary Quill"), ("Job-Title", b"Professor")],
    ));
    let double = roads::start(records, HIT_LIMIT);
    let gateway = gateway_from_init(double.address);
    assert_contains(&ask(&gateway, "job-title=professor"), "| Job-Title: Professor|");
    assert_eq!(select(&gateway, "Job-Title = 'professor'").values("name"), ["Mary Quill"]);
    assert_eq!(handles(&gateway, "template=user and name=mary and name=quill"), ["prof"]);
    assert_eq!(handles(&gateway, "name=quill and not template=USER"), [""; 0]);

    assert!(gateway.reload(&gateway.config().replace("Job-Title", "Job_Title")));
    assert_eq!(
        ask(&gateway, "job-title=professor and name=mary:include=job-title"),
        "% 200 Command okay|# FULL People NOMENGATE prof| Job_Title: Professor|# END|% 226 Transaction complete"
    );
}

#[test]
fn a_template_that_is_only_part_of_a_relation_does_not_name_it() {
    let double = roads::start(records(), HIT_LIMIT);
    let [users, documents] = ["user", "document"]
        .map(|name| whois_upstream(double.address, &format!("template = \"{name}\"")));
    let gateway = start("", &[("users", &users), ("documents", &documents)]);
    assert_eq!(
        ask(&gateway, "template=document and name=quill"),
        "% 200 Command okay|% 111 Not supported: there is no template document|% 226 Transaction complete"
    );
}
