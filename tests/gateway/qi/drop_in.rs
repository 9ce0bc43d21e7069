//! A listener with `present_as` gives the replies of the upstream itself.

use super::exchange;
use super::index::{awkward_people, random_query};
use crate::doubles::qi::{Charset, QiServer};
use crate::doubles::{Behavior, latin1};
use crate::exactness::seeded;
use crate::support::Protocol::Ccso;
use crate::support::{
    Entry, Folder, Gateway, LISTENERS, assert_contains, entry, nomengate, people, wait_until,
};

/// This has every public field of the double but `www`.
const RELATION: &str = r#"[relation.People]
attributes = ["Alias", "Name", "Nickname", "Email", "Department", "Title", "Notes"]
key = "Alias"
"#;

/// Starts a gateway whose CCSO listener presents itself as `far`, and has `keys` besides.
pub(super) fn presenting(upstreams: &str, keys: &str) -> Gateway {
    let ccso = format!("protocol = \"ccso\"\npresent_as = \"far\"\n{keys}");
    let listeners = LISTENERS.replace("protocol = \"ccso\"", &ccso);
    Gateway::run(Gateway::folder(&format!("{listeners}{RELATION}{upstreams}")))
}

fn over(qi: &QiServer) -> Gateway {
    presenting(&Gateway::routed(&[("far", &qi.upstream())]), "")
}

fn entries() -> Vec<Entry> {
    let mut entries = people("far");
    entries[3].extend(entry(&[
        ("room", "B12"),
        ("sound", "torn"),
        ("www", "http://example.edu/wt"),
    ]));
    entries.push(entry(&[("alias", "hero"), ("name", "Hero"), ("password", "cape")]));
    entries.push(entry(&[("alias", "shy"), ("name", "Shy"), ("suppress", "yes")]));
    entries
}

fn text(address: std::net::SocketAddr, requests: &str) -> String {
    exchange(address, &latin1(requests)).into_iter().map(char::from).collect()
}

#[test]
fn an_anonymous_client_gets_the_same_bytes_as_from_the_server() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    qi.set_message_of_the_day("Down on Sunday");
    let gateway = over(&qi);
    for requests in [
        "status\nsiteinfo\nid 7\nhelp\nhelp native\nhelp native nothing\nhelp a/b\n",
        "fields name password ALIAS\nfields age name=x\n",
        "set\nset limit=9 addonly age\nset age\nset verbose\nset limit= nolog=\"\"\nset\n",
        "QUERY varga\nletmein now\n\n  \nklogi\n",
        "query varga\nph béla return notes name email\nquery varga make alias\n",
        "query alias=far1 return name all\nquery thorne return home_phone id password\n",
        "query alias=shy return name email\nquery id=7741 return name\nquery sound=torn\n",
        "query nobody\nquery\nquery v\nquery *ga\nquery department=music\nquery varga age=3\n",
        "query va+ga\nquery varga, ilona\nquery =varga\nquery name = varga\nquery varga email=\n",
        "query varga department~music\nquery varga Return\nquery varga return name=x\n",
        "query varga notes=said\nquery varga title=x*\nquery \"varga ilona k\"\n",
        "query varga \\\n ilona\nquery \"varga\nilona\"\n",
        "logout\nlogout x\nlogin\nlogin a b\nclear x\nemail x\n",
        "change varga make notes=x\nadd name=x\ndelete varga\n",
        "login far4\nstatus\nlogin far4\nclear wrong\n",
    ] {
        assert_eq!(text(gateway.address(Ccso), requests), text(qi.address, requests), "{requests}");
    }
}

#[test]
fn random_queries_in_ascii_get_the_same_bytes_and_others_lose_nothing() {
    let mut rng = seeded();
    let entries = awkward_people(&mut rng);
    let qi = QiServer::start(entries.clone(), Charset::Latin1);
    let gateway =
        presenting(&Gateway::routed(&[("far", &(qi.upstream() + "cache = { ttl = \"1h\" }"))]), "");
    let mut with_additions = 0;
    for _ in 0..300 {
        let query = random_query(&mut rng, &entries);
        let [direct, through] =
            [qi.address, gateway.address(Ccso)].map(|address| text(address, &query));
        if through != direct {
            assert!(!query.is_ascii() && through.starts_with("102:"), "{query}{direct}{through}");
            let entry_lines: String =
                direct.split_inclusive('\n').filter(|line| line.starts_with('-')).collect();
            assert_contains(&through, &entry_lines);
            with_additions += 1;
        }
    }
    assert!(with_additions > 0);
}

#[test]
fn local_and_removed_fields_do_not_exist_for_an_anonymous_client() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let gateway = over(&qi);
    let ask = |requests: &str| text(gateway.address(Ccso), requests);
    let listed =
        ask("fields\nquery thorne\nquery thorne return all\nquery thorne return ALL name\n");
    assert!(
        ["room", "B12", "www", "example.edu/wt"].iter().all(|secret| !listed.contains(secret)),
        "{listed}"
    );
    assert_contains(&listed, "nickname: Wendy");
    for request in [
        "query thorne FIELD=B12",
        "query thorne \"FIELD\" = b*",
        "query thorne make FIELD",
        "fields FIELD",
    ] {
        let unknown = text(qi.address, &(request.replace("FIELD", "age") + "\n"));
        for field in ["room", "WWW"] {
            assert_eq!(
                ask(&(request.replace("FIELD", field) + "\n")),
                unknown.replace(":age:", &format!(":{field}:"))
            );
        }
    }
}

#[test]
fn an_owner_and_a_hero_read_and_change_whatever_the_server_lets_them() {
    let session = "set limit=1 addonly\nlogin far4\nclear sesame\nfields room\nquery thorne return all\n\
        change thorne make home_phone=1\nset addonly=off\nchange thorne make home_phone=2 name=x\n\
        change thorne make www=\"a\nb\" notes=é\nquery thorne return home_phone www notes password\n\
        logout\nlogin hero\nclear cape\nadd alias=new name=Newman id=77\nchange varga make notes=x\n\
        query id=77 return id room\ndelete id=77\nlogout\nquery newman\n";
    let [direct, behind] = [(); 2].map(|()| QiServer::start(entries(), Charset::Latin1));
    let gateway = over(&behind);
    let replies = text(gateway.address(Ccso), session);
    assert_eq!(replies, text(direct.address, session));
    for expected in ["home_phone: 555-0199", "-521:", "518:", "id: 77", "1 entries deleted"] {
        assert_contains(&replies, expected);
    }
}

#[test]
fn neither_a_login_by_address_nor_an_anonymous_write_nor_a_crash_reaches_the_server() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let gateway = over(&qi);
    let long = "x".repeat(300);
    let requests = format!(
        "login far4\nemail wen\nchange thorne make notes=x\nquery {long}\nquery \"varga\"x=y =\n"
    );
    let replies = text(gateway.address(Ccso), &requests);
    for expected in ["\n525:", "\n506:", "\n-512:", "\n-599:=:"] {
        assert_contains(&replies, expected);
    }
    assert_eq!(qi.searches(), [""; 0]);
}

#[test]
fn a_line_that_could_put_a_shared_connection_out_of_step_is_refused() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let gateway = over(&qi);
    for (request, code) in [
        ("help ph \"x\\n200:Ok.\\n102:1\"", "500:"),
        ("query varga ÿ", "512:"),
        ("query varga \"a\\nÿû\"", "512:"),
        ("query\rÿ=room=B* thorne", "598:"),
        (&format!("query varga return{}", " x".repeat(300)), "599:"),
    ] {
        let reply = text(gateway.address(Ccso), &format!("{request}\n"));
        assert!(reply.starts_with(code) && reply.lines().count() == 2, "{request}: {reply}");
    }
    assert_eq!(qi.searches(), [""; 0]);
}

#[test]
fn what_is_checked_is_the_line_in_the_servers_character_set() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let routed = Gateway::routed(&[("far", &(qi.upstream() + "charset = \"latin1\""))]);
    let gateway = presenting(&routed, "max_records = 2");
    let requests = format!(
        "login far4\nclear sesame\nchange thorne make notes=ÿ www=x\nquery {}\n",
        "李".repeat(80)
    );
    let replies = exchange(gateway.address(Ccso), requests.as_bytes());
    assert_eq!(String::from_utf8_lossy(&replies).matches("512:").count(), 2);
    assert_eq!(qi.searches(), [""; 0]);
    assert_eq!(gateway.exchange(Ccso, "query varga\n"), "502:More than 2 records match.\n");
}

#[test]
fn the_keyword_ph_is_not_answered_by_an_old_process_either() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let gateway = presenting(
        &Gateway::routed(&[("far", &(qi.upstream() + "lifetime = \"1h\"\nconnections = 1"))]),
        "",
    );
    assert_contains(&gateway.exchange(Ccso, "ph thor*\n"), "far4");
    qi.rebuild(people("new"));
    assert_contains(&gateway.exchange(Ccso, "ph thor*\n"), "new4");
}

#[test]
fn what_the_server_says_of_itself_is_kept_fresh_and_is_remembered_while_it_is_down() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let gateway = over(&qi);
    let ask = |requests: &str| text(gateway.address(Ccso), requests);
    assert_eq!(ask("status\n"), "200:Database ready.\n200:Bye!\n");
    qi.set_message_of_the_day("Down on Sunday");
    qi.set_read_only(true);
    let requests = "status\nsiteinfo\nfields name\nset\nhelp native\n";
    let fresh = ask(requests);
    assert_eq!(fresh, text(qi.address, requests));
    assert_contains(&fresh, "Down on Sunday\n201:");
    qi.set_shut_off(true);
    assert!(gateway.reload(&gateway.config()));
    assert_eq!(ask(requests), fresh);
    assert!(ask("query varga\n").starts_with("475:Database shut off"));
    qi.set_shut_off(false);
    qi.set_message_of_the_day("Back again");
    wait_until("the new message is shown", || ask("status\n").contains("Back again"));
}

#[test]
fn the_servers_errors_pass_unchanged_and_a_cut_reply_is_marked() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let gateway = over(&qi);
    let ask = || text(gateway.address(Ccso), "query varga return alias\n");
    for error in ["502:Too many entries to print.\n", "402:Lock timed out.\n"] {
        qi.set(Behavior::Reply(error.into()));
        assert_eq!(ask(), format!("{error}200:Bye!\n"));
    }
    qi.set(Behavior::CutAt("200:Ok"));
    let cut = ask();
    assert!(cut.starts_with("-475:Incomplete: "), "{cut}");
    assert!(cut.ends_with("2 matches to your request.\n-200:1:    alias: far1\n-200:2:    alias: far2\n200:Ok.\n200:Bye!\n"), "{cut}");
}

#[test]
fn the_records_of_other_upstreams_follow_in_the_servers_layout() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let gateway = presenting(&Gateway::routed(&[("far", &qi.upstream()), Gateway::FILE]), "");
    let ask = |requests: &str| text(gateway.address(Ccso), requests);
    assert_eq!(
        ask("query thorne return alias email id\n"),
        "102:There were 2 matches to your request.\n\
         -200:1:    alias: far4\n-508:1:    email: Not present in entry.\n-503:1:       id: You may not view this field.\n\
         -200:2:    alias: file4\n-508:2:    email: Not present in entry.\n-503:2:       id: You may not view this field.\n\
         200:Ok.\n200:Bye!\n"
    );
    assert_eq!(gateway.ask(Ccso, "thorne id=7741").complete(), "far4");
    assert_contains(
        &ask("query thorne\n"),
        "-200:1: department: music\n-200:2:      alias: file4\n",
    );
    qi.set_shut_off(true);
    let answer = gateway.ask(Ccso, "thorne");
    assert_contains(answer.fault("475"), "shut off");
    assert_eq!(answer.aliases(), "file4");
}

#[test]
fn a_route_that_does_not_lead_to_the_server_keeps_a_query_from_it() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let first =
        "[[route]]\nrelation = \"People\"\nwhen = { Department = \"music\" }\nto = [\"file\"]\n";
    let routed = Gateway::routed(&[("far", &qi.upstream()), Gateway::FILE]);
    let gateway = presenting(&format!("{first}{routed}"), "");
    assert_eq!(gateway.ask(Ccso, "thorne department=music").complete(), "file4");
    assert_eq!(qi.searches(), [""; 0]);
}

#[test]
fn the_listeners_own_keys_and_a_declared_character_set_still_apply() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let routed = Gateway::routed(&[("far", &(qi.upstream() + "charset = \"latin1\""))]);
    let gateway = presenting(
        &routed,
        "read_only = true\nsiteinfo = { maildomain = \"example.org\", motto = \"Ask\" }",
    );
    let replies = gateway.exchange(Ccso, "status\nsiteinfo\nlogin far4\nquery béla return name\n");
    for expected in
        ["201:", ":maildomain:example.org\n", ":motto:Ask\n200:Ok.", "\n517:", "name: Varga Béla"]
    {
        assert_contains(&replies, expected);
    }
    assert_eq!(replies.matches("maildomain").count(), 1);
}

#[test]
fn init_writes_the_key_for_one_server_and_check_explains_a_wrong_one() {
    let qi = QiServer::start(entries(), Charset::Latin1);
    let url = qi.location();
    assert!(!nomengate(&["init", &url, &url]).stdout.contains("present_as"));
    let config = nomengate(&["init", &url]).stdout;
    let check = |config: &str| Folder::new().with("gateway.toml", config).run(&["check"]);
    assert_contains(&config, "present_as = \"ccso\"");
    assert_eq!(check(&config).status, 0);
    assert_contains(
        &check(&config.replace("present_as = \"ccso\"", "present_as = \"csso\"")).stderr,
        "CCSO upstream",
    );
    let unrouted = format!(
        "{}[upstream.spare]\n{}",
        config.replace("as = \"ccso\"", "as = \"spare\""),
        qi.upstream()
    );
    assert_contains(&check(&unrouted).stderr, "no route of People leads there");
}
