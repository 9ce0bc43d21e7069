//! Debian's lynx and Net::PH, against upstreams of every protocol, with and without one that is down.

use std::process::Command;

use super::succeed;
use crate::commands::shell;
use crate::doubles::{ClosedPort, Double};
use crate::support::Protocol::Ccso;
use crate::support::{Gateway, Protocol, assert_contains, people};

/// Calls `check` with a gateway over each protocol's double, first alone and then beside an
/// upstream that is down.
fn for_each_gateway(check: impl Fn(&Gateway, Protocol, bool)) {
    let port = ClosedPort::new();
    for (protocol, one_is_down) in
        Protocol::ALL.into_iter().flat_map(|protocol| [(protocol, false), (protocol, true)])
    {
        let double = Double::of(protocol, people("far"));
        let down = port.upstream(Ccso) + "description = \"The annex\"";
        let upstreams = [("far", &*double.upstream()), ("down", &down)];
        check(&Gateway::over(&upstreams[..1 + usize::from(one_is_down)]), protocol, one_is_down);
    }
}

/// Returns three pages as lynx shows them: its form, the result of posting it, and a gopher search
/// for a word in the name.
pub(crate) fn lynx(gateway: &Gateway, word: &str) -> [String; 3] {
    let address = gateway.address(Ccso);
    [
        format!("lynx -dump -width=200 cso://{address}/"),
        format!("printf 'q_3={word}&return=all\\n---\\n' | lynx -dump -width=200 -post_data cso://{address}/"),
        format!("lynx -dump -width=200 'gopher://{address}/2?{word}'"),
    ]
    .map(|line| shell(&line).stdout)
}

/// Runs Perl with `$ph` connected.
pub(crate) fn net_ph(gateway: &Gateway, script: &str) -> String {
    let start = format!(
        "my $ph = Net::PH->new('127.0.0.1', Port => {}, Timeout => 20) or die;",
        gateway.address(Ccso).port()
    );
    succeed(Command::new("perl").args(["-Mstrict", "-MNet::PH", "-le", &(start + script)]))
}

#[test]
fn lynx_builds_its_form_posts_it_and_searches_through_gopher() {
    for_each_gateway(|gateway, _, one_is_down| {
        let [form, posted, searched] = lynx(gateway, "thorne");
        assert_contains(&form, "Department");
        for page in [posted, searched] {
            assert_contains(&page, "Thorne Wen");
            assert_eq!(
                page.contains("Connection refused with") && page.contains("The annex"),
                one_is_down,
                "{page}"
            );
        }
    });
}

#[test]
fn net_ph_queries_and_keeps_step() {
    let script = "print join ',', sort map { $_->{alias}->text } @{ $ph->query({ name => 'varga' }, ['alias', 'email']) };
        print $ph->query({ name => 'varga', department => 'music' }, ['notes'])->[0]{notes}->text =~ /^200:Ok\\.$/m ? 'whole' : 'cut';
        print defined $ph->query({ name => 'nobody' }) ? 'none' : 'unknown ' . $ph->code;
        print join ',', @{ ($ph->fields)[1] };
        print $ph->siteinfo->{mailfield}->text;
        print $ph->status;";
    for_each_gateway(|gateway, _, one_is_down| {
        let missing = if one_is_down { "unknown 475" } else { "none" };
        assert_eq!(
            net_ph(gateway, script),
            format!(
                "far1,far2,far3\nwhole\n{missing}\nalias,name,email,department,notes,www,source\nemail\n200\n"
            )
        );
    });
}

#[test]
fn net_ph_logs_in_and_changes_an_entry() {
    let script = "print $ph->login('far4', 'wrong') ? 'in' : 'out';
        print $ph->login('far4', 'sesame') ? 'in' : 'out';
        print $ph->change({ alias => 'far4' }, { notes => \"two\\nlines\" }) ? 'changed' : 'refused';
        my $notes = $ph->query({ name => 'thorne' }, ['notes'])->[0]{notes};
        print $notes->code == 200 ? $notes->text : 'absent';";
    for_each_gateway(|gateway, protocol, _| {
        let expected = if protocol == Ccso {
            "out\nin\nchanged\ntwo\nlines\n"
        } else {
            "out\nout\nrefused\nabsent\n"
        };
        assert_eq!(net_ph(gateway, script), expected);
    });
}
