//! Samba as an Active Directory domain controller. It listens on the standard ports, which needs
//! root, at a loopback address of its own.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Command, Stdio};

use super::{Program, succeed};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Folder, Gateway, LISTENERS, assert_contains, nomengate, run_on_free_ports};

const DOMAIN: &str = "DC=example,DC=test";
const ACCOUNT: &str = "Administrator@example.test";
const PASSWORD: &str = "Sesame-1234";

/// A running domain controller that serves only LDAP.
struct Samba {
    ip: Ipv4Addr,
    _program: Program,
    folder: Folder,
}

impl Samba {
    fn start(entries: &str) -> Self {
        let ip = Ipv4Addr::new(127, 0, fastrand::u8(1..), fastrand::u8(2..255));
        let folder = Folder::new().with("entries.ldif", entries).with("secret", PASSWORD);
        let dc = folder.path("dc").display().to_string();
        let mut provision = Command::new("samba-tool");
        provision.args(["domain", "provision", "--realm=EXAMPLE.TEST", "--domain=EXAMPLE"]);
        provision.args(["--host-name=dc", "--dns-backend=NONE", "--configfile=/dev/null"]);
        provision.args(["--targetdir", &dc, "--host-ip", &ip.to_string(), "--adminpass", PASSWORD]);
        for option in [
            &format!("interfaces={ip}/8"),
            "bind interfaces only=yes",
            "server services=ldap",
            "vfs objects=acl_xattr xattr_tdb",
            &format!("pid directory={dc}"),
            &format!("log file={dc}/log"),
            &format!("ncalrpc dir={dc}/rpc"),
        ] {
            provision.args(["--option", option]);
        }
        succeed(&mut provision);

        let mut serve = Command::new("/usr/sbin/samba");
        serve.args([
            "--interactive",
            "--model=single",
            "--configfile",
            &format!("{dc}/etc/smb.conf"),
        ]);
        // It ends when its standard input does.
        let program = Program::serving(serve.stdin(Stdio::piped()), SocketAddr::from((ip, 636)));
        let mut add = Command::new("ldapadd");
        add.args(["-x", "-H", &format!("ldaps://{ip}"), "-D", ACCOUNT, "-w", PASSWORD, "-f"]);
        succeed(add.arg(folder.path("entries.ldif")).env("LDAPTLS_REQCERT", "never"));
        Self { ip, _program: program, folder }
    }

    /// Returns the server's own certificate, which has no subjectAltName.
    fn certificate(&self) -> String {
        self.folder.path("dc/private/tls/cert.pem").display().to_string()
    }

    fn secret(&self) -> String {
        self.folder.path("secret").display().to_string()
    }
}

/// Writes an entry. An account control of 544 is an enabled account that needs no password.
fn account(class: &str, login: &str, name: &str, control: u32, rest: &str) -> String {
    let surname = name.rsplit(' ').next().unwrap();
    format!(
        "dn: CN={name},CN=Users,{DOMAIN}\nobjectClass: {class}\nsAMAccountName: {login}\nsn: {surname}\n\
         userAccountControl: {control}\n{rest}\n\n"
    )
}

#[test]
fn a_domain_is_searched_from_its_root_by_its_own_names() {
    let samba = Samba::start(
        &[
            account(
                "user",
                "wli",
                "Wei Li",
                544,
                "telephoneNumber: +1 217 555-4321\nwWWHomePage: http://example.test/wei",
            ),
            account("user", "lalian", "Lisa Alian", 544, "otherTelephone: 1\notherTelephone: 2"),
            account("user", "jm", "Jose\u{301} Mun\u{303}oz", 544, "department: Geology"),
            account("user", "gone", "Gone Li", 546, ""),
            account("computer", "desk$", "Desk Li", 4128, ""),
        ]
        .concat(),
    );
    let relation = "[relation.People]\nkey = \"Alias\"\n\
        attributes = [\"Alias\", \"Name\", \"Surname\", \"Phone\", \"Www\", \"Department\", \"Other\", \"Path\"]\n";
    let upstream = format!(
        "protocol = \"ldap\"\nservers = [\"ldaps://{}\"]\nbase = \"{DOMAIN}\"\nbind_dn = \"{ACCOUNT}\"\n\
         password_file = \"{}\"\ntls.ca = \"{}\"\nmap = {{ Other = \"otherTelephone\", Path = \"canonicalName\" }}",
        samba.ip,
        samba.secret(),
        samba.certificate(),
    );
    let routed = Gateway::routed(&[("ad", &upstream)]);
    let gateway = Gateway::run(Gateway::folder(&format!("{LISTENERS}{relation}{routed}")));
    for (condition, aliases) in [
        ("Surname = 'li'", "desk$ gone wli"),
        ("Alias = 'WLI'", "wli"),
        ("Phone = '*555-4321' and Www = 'http://*'", "wli"),
        ("Name = 'JOSÉ Muñoz' and Department = 'geo*'", "jm"),
        ("Other = '2'", "lalian"),
        ("Path = 'example.test/Users/Wei Li'", "wli"),
        ("Name = 'nobody'", ""),
    ] {
        let answer = gateway.ask(Snqp, &format!("select * from People where {condition}"));
        assert_eq!(answer.complete(), aliases, "{condition}");
    }
    assert_eq!(gateway.find(Ccso, "muñoz").complete(), "jm");

    let url = format!("ldaps://{}", samba.ip);
    let certificate = samba.certificate();
    assert_contains(&nomengate(&["init", &url, "--ca", &certificate]).stderr, "--bind-dn");
    let bind = ["--bind-dn", ACCOUNT, "--password-file", &samba.secret()];
    let authority = samba.folder.path("dc/private/tls/ca.pem").display().to_string();
    assert_contains(
        &nomengate(&["init", &url, "--ca", &authority]).stderr,
        "the server's own certificate",
    );
    let plain_url = format!("ldap://{}", samba.ip);
    assert_contains(
        &nomengate(&[&["init", &plain_url], &bind[..]].concat()).stderr,
        "write ldaps://",
    );
    let config = nomengate(&[&["init", &url, "--ca", &certificate], &bind[..]].concat()).stdout;
    assert_eq!(run_on_free_ports(&config).find(Snqp, "li").complete(), "wli");
    let verified = Folder::new().with("gateway.toml", config).run(&[
        "verify",
        "--upstream=ldap",
        "--queries=200",
        "--rate=1000",
    ]);
    assert_contains(&verified.stdout, "exact              200");
}
