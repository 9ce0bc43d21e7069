//! Small requests through a proxy, on 64 connections.

use crate::load::{CCSO, CNRP, Load, SMQP, SNQP, compare, connector};
use crate::origin;
use crate::proxies::{Proxy, folder};

const PIPELINED: &str = "connections = 1\npipeline = 64";
const CACHED: &str = "cache = { ttl = \"1h\" }";

/// Limits a workload to 1,000 different names, so that a cache can answer it.
fn repeating(load: &Load) -> Load {
    Load { name: |number| format!("u{}", number % 1000), ..load.clone() }
}

pub(crate) async fn ccso() {
    let origin = origin::serve("", origin::ccso);
    let load = Load::of(CCSO);
    let gateway =
        |listener, upstream_config| Proxy::gateway_to(listener, "ccso", origin, upstream_config);
    compare(&[
        ("HAProxy", &Proxy::haproxy(origin, None), &load),
        ("nginx stream", &Proxy::nginx(false, origin), &load),
        ("CCSO, pipelined", &gateway("ccso", PIPELINED), &load),
        ("CCSO, default pool", &gateway("ccso", ""), &load),
        ("CCSO, cache hits", &gateway("ccso", CACHED), &repeating(&load)),
        ("SNQP to CCSO, pipelined", &gateway("snqp", PIPELINED), &Load::of(SNQP)),
        ("CNRP to CCSO, pipelined", &gateway("cnrp", PIPELINED), &Load::of(CNRP)),
    ])
    .await;
}

pub(crate) async fn new_connections() {
    let origin = origin::serve("", origin::ccso);
    let load = Load { keeps_alive: false, ..Load::of(CCSO) };
    compare(&[
        ("HAProxy", &Proxy::haproxy(origin, None), &load),
        ("CCSO, default pool", &Proxy::gateway_to("ccso", "ccso", origin, ""), &load),
    ])
    .await;
}

pub(crate) async fn cnrp() {
    let origin = origin::serve("", origin::cnrp);
    let load = Load::of(CNRP);
    let gateway = |upstream_config| Proxy::gateway_to("cnrp", "cnrp", origin, upstream_config);
    compare(&[
        ("nginx http", &Proxy::nginx(true, origin), &load),
        ("CNRP", &gateway(""), &load),
        ("CNRP, cache hits", &gateway(CACHED), &repeating(&load)),
    ])
    .await;
}

pub(crate) async fn tls() {
    let origin = origin::serve("", origin::ccso);
    let folder = folder();
    let certified = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let path = folder.path().join("both.pem");
    std::fs::write(&path, certified.cert.pem() + &certified.signing_key.serialize_pem()).unwrap();
    let haproxy = Proxy::haproxy(origin, Some(&path));
    let [gateway, pipelined] = ["", PIPELINED].map(|upstream_config| {
        Proxy::gateway(
            "ccso",
            &format!(
                "tls = {{ cert = {path:?}, key = {path:?} }}\n{}",
                Proxy::upstream("ccso", origin, upstream_config)
            ),
        )
    });
    for (keeps_alive, label) in [(true, "kept alive"), (false, "a handshake each")] {
        let load = Load { keeps_alive, tls: Some(connector(&certified.cert)), ..Load::of(CCSO) };
        compare(&[
            (&format!("HAProxy, {label}"), &haproxy, &load),
            ("CCSO, pipelined", &pipelined, &load),
            ("CCSO, default pool", &gateway, &load),
        ])
        .await;
    }
}

pub(crate) async fn smqp() {
    let origin = origin::serve("SMQP/1.0 Ready.\r\n", origin::smqp);
    let load = Load::of(SMQP);
    let gateway = Proxy::gateway(
        "smqp",
        &format!(
            "[upstream.origin]\nprotocol = \"smqp\"\nservers = [\"{origin}\"]\n[[route]]\ntopic = \"/*\"\nto = \"origin\"\n"
        ),
    );
    compare(&[
        ("HAProxy", &Proxy::haproxy(origin, None), &load),
        ("SMQP publish, relayed", &gateway, &load),
    ])
    .await;
}
