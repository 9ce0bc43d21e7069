//! Small requests through a proxy, on 64 connections.

use std::time::Duration;

use crate::load::{CCSO, CNRP, Load, SMQP, SNQP, compare, connector};
use crate::origin;
use crate::proxies::{PINNED, Placement, Proxy, folder, place};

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
        ("CCSO", &gateway("ccso", ""), &load),
        ("CCSO, `pipeline = 1`", &gateway("ccso", "pipeline = 1"), &load),
        ("CCSO, `pipeline = 64`", &gateway("ccso", "connections = 1\npipeline = 64"), &load),
        ("CCSO, cache hits", &gateway("ccso", CACHED), &repeating(&load)),
        ("SNQP to CCSO", &gateway("snqp", ""), &Load::of(SNQP)),
        ("CNRP to CCSO", &gateway("cnrp", ""), &Load::of(CNRP)),
    ])
    .await;
}

/// Lets the kernel share both cores among the load and a proxy with one or two threads.
pub(crate) async fn unpinned() {
    let origin = origin::serve("", origin::ccso);
    let load = Load::of(CCSO);
    for workers in [1, 2] {
        place(Placement { workers, is_pinned: false });
        compare(&[
            (&format!("HAProxy, `nbthread {workers}`"), &Proxy::haproxy(origin, None), &load),
            (
                &format!("CCSO, `workers = {workers}`"),
                &Proxy::gateway_to("ccso", "ccso", origin, ""),
                &load,
            ),
        ])
        .await;
    }
    place(PINNED);
}

/// One query in a hundred takes 50 ms. Only the others are counted.
pub(crate) async fn slow_queries() {
    let origin = origin::serve("", origin::ccso);
    let name = |number| format!("{}{number}", if number % 100 == 0 { "slow" } else { "u" });
    let load = Load { name, ..Load::of(CCSO) };
    let gateway = |upstream_config| Proxy::gateway_to("ccso", "ccso", origin, upstream_config);
    compare(&[
        ("HAProxy", &Proxy::haproxy(origin, None), &load),
        ("CCSO", &gateway(""), &load),
        ("CCSO, `pipeline = 64`", &gateway("pipeline = 64"), &load),
    ])
    .await;
}

/// One client sends 100 queries at a time.
pub(crate) async fn batch_jobs() {
    let load = Load { connections: 1, depth: 100, ..Load::of(CCSO) };
    for (label, delay) in [("", Duration::ZERO), (", origin 5 ms away", Duration::from_millis(5))] {
        let origin = origin::serve_after(delay, "", origin::ccso);
        compare(&[
            (&format!("HAProxy{label}"), &Proxy::haproxy(origin, None), &load),
            (&format!("CCSO{label}"), &Proxy::gateway_to("ccso", "ccso", origin, ""), &load),
        ])
        .await;
    }
}

pub(crate) async fn new_connections() {
    let origin = origin::serve("", origin::ccso);
    let load = Load { keeps_alive: false, ..Load::of(CCSO) };
    compare(&[
        ("HAProxy", &Proxy::haproxy(origin, None), &load),
        ("CCSO", &Proxy::gateway_to("ccso", "ccso", origin, ""), &load),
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
    let upstream = Proxy::upstream("ccso", origin, "");
    let gateway =
        Proxy::gateway("ccso", &format!("tls = {{ cert = {path:?}, key = {path:?} }}\n{upstream}"));
    for (keeps_alive, label) in [(true, "kept alive"), (false, "a handshake each")] {
        let load = Load { keeps_alive, tls: Some(connector(&certified.cert)), ..Load::of(CCSO) };
        compare(&[(&format!("HAProxy, {label}"), &haproxy, &load), ("CCSO", &gateway, &load)])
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
