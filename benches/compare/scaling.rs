//! How costs grow with publishers, connections, records and upstreams.

use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::load::{CCSO, Load, SMQP, SNQP, compare};
use crate::origin;
use crate::proxies::{PEOPLE, Proxy, cheap_hash, folder, free_address, routed};

pub(crate) async fn durable_publish() {
    let folder = folder();
    let start_time = Instant::now();
    let mut syncs = 0;
    let mut file = std::fs::File::create(folder.path().join("synced")).unwrap();
    while start_time.elapsed().as_secs() < 1 {
        file.write_all(&[1; 4096]).unwrap();
        file.sync_data().unwrap();
        syncs += 1;
    }
    let hash = cheap_hash();
    let broker = format!(
        "[upstream.local]\nprotocol = \"broker\"\npath = \"broker.db\"\ntopics = \"/a\"\naccounts.ann = {{ password_hash = \"{hash}\", publish = \"/a\" }}\n[[route]]\ntopic = \"/*\"\nto = \"local\"\n"
    );
    let [one_publisher, many_publishers] = [(); 2].map(|()| Proxy::gateway("smqp", &broker));
    compare(&[
        ("1 publisher", &one_publisher, &Load { connections: 1, ..Load::of(SMQP) }),
        ("64 publishers", &many_publishers, &Load::of(SMQP)),
    ])
    .await;
    println!("The disk itself takes {syncs} appends with fdatasync in a second.");
}

pub(crate) async fn idle_connections() {
    const COUNT: usize = 10_000;
    let origin = origin::serve("", origin::ccso);
    let load = Load::of(CCSO);
    let gateway = Proxy::gateway_to("ccso", "ccso", origin, "");
    let at_start = gateway.memory("VmRSS");
    let mut open = Vec::new();
    for _ in 0..COUNT {
        let mut connection = load.connect(gateway.address).await;
        load.ask(&mut connection, &mut Vec::new()).await;
        open.push(connection);
    }
    println!(
        "{:.1} MiB at the start, and {:.1} KiB for each of {COUNT} connections that are idle after a query.",
        at_start / 1024.0,
        (gateway.memory("VmRSS") - at_start) / COUNT as f64
    );
}

/// Writes a CSV file with a record for each number, and returns the configuration of its upstream.
/// Each record has one unique name and one of 500 common given names.
pub(crate) fn file_upstream(folder: &Path, name: &str, numbers: std::ops::Range<usize>) -> String {
    let path = folder.join(format!("{name}.csv"));
    let rows: String = numbers
        .map(|number| format!("a{number},u{number} given{},u{number}@example.edu\n", number % 500))
        .collect();
    std::fs::write(&path, format!("alias,name,email\n{rows}")).unwrap();
    format!("[upstream.{name}]\nprotocol = \"file\"\npath = {path:?}\n")
}

pub(crate) async fn files() {
    let folder = folder();
    let start = |count| {
        Proxy::gateway(
            "ccso",
            &format!(
                "{PEOPLE}{}{}",
                file_upstream(folder.path(), &format!("f{count}"), 0..count),
                routed(&[format!("f{count}")])
            ),
        )
    };
    let [small, large] = [100_000, 1_000_000].map(start);
    let among_small =
        Load { name: |number| format!("u{}", number * 7919 % 100_000), ..Load::of(CCSO) };
    let among_large =
        Load { name: |number| format!("u{}", number * 7919 % 1_000_000), ..Load::of(CCSO) };
    compare(&[
        ("100,000 records", &small, &among_small),
        ("1,000,000 records", &large, &among_large),
    ])
    .await;
    println!(
        "They load in {:.2} s and {:.2} s, with peaks of {:.0} and {:.0} MiB.",
        small.start_time,
        large.start_time,
        small.memory("VmHWM") / 1024.0,
        large.memory("VmHWM") / 1024.0
    );
}

pub(crate) async fn fan_out() {
    let origin = origin::serve("", origin::ccso);
    let gateway_over = |count: usize, listener| {
        let names: Vec<String> = (0..count).map(|number| format!("u{number}")).collect();
        let tables: String = names
            .iter()
            .map(|name| {
                format!("[upstream.{name}]\nprotocol = \"ccso\"\nservers = [\"{origin}\"]\n")
            })
            .collect();
        Proxy::gateway(listener, &format!("{PEOPLE}{tables}{}", routed(&names)))
    };
    let small_load = |records| Load { connections: 4, records, ..Load::of(CCSO) };
    compare(&[
        ("10 upstreams", &gateway_over(10, "ccso"), &small_load(10)),
        ("100 upstreams", &gateway_over(100, "ccso"), &small_load(100)),
    ])
    .await;
    let thousand = Load { name: |_| "many1000".to_owned(), ..small_load(1000) };
    let ten_thousand = Load { name: |_| "many10000".to_owned(), ..small_load(10_000) };
    compare(&[
        ("1,000 records", &gateway_over(1, "ccso"), &thousand),
        ("10,000 records", &gateway_over(1, "ccso"), &ten_thousand),
    ])
    .await;
    let streams = [(10_000, ten_thousand.name), (100_000, |_| "many100000".to_owned())];
    for (records, name) in streams {
        let gateway = gateway_over(1, "snqp");
        let load = Load { name, records, ..Load::of(SNQP) };
        let before = gateway.memory("VmHWM");
        load.ask(&mut load.connect(gateway.address).await, &mut Vec::new()).await;
        println!(
            "An SNQP answer of {records} records from a CCSO upstream raises the peak by {:.1} MiB.",
            (gateway.memory("VmHWM") - before) / 1024.0
        );
    }
}

/// Scrapes the admin listener and sums the series of one metric.
async fn metric(admin: SocketAddr, name: &str) -> f64 {
    let mut stream = tokio::net::TcpStream::connect(admin).await.unwrap();
    let mut text = String::new();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.unwrap();
    stream.read_to_string(&mut text).await.unwrap();
    let lines = text
        .lines()
        .filter(|line| line.split(['{', ' ']).next() == Some(&format!("nomengate_{name}")));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

pub(crate) async fn centroids() {
    const UPSTREAMS: usize = 1000;
    let folder = folder();
    let names = Vec::from_iter((0..UPSTREAMS).map(|number| format!("u{number}")));
    let serve = |(index, name): (usize, &String)| {
        let listener = format!(
            "[[listener]]\nname = \"{name}\"\nprotocol = \"whois\"\nlisten = \"127.0.0.1:{}\"\nexport = \"Name\"\n",
            20_000 + index
        );
        format!(
            "{listener}{}{}listeners = \"{name}\"\n",
            file_upstream(folder.path(), name, index * 1000..(index + 1) * 1000),
            routed(std::slice::from_ref(name))
        )
    };
    let _origin = Proxy::gateway(
        "ccso",
        &format!("{PEOPLE}{}", names.iter().enumerate().map(serve).collect::<String>()),
    );
    let gateway_over = |upstream_config: &str, admin: SocketAddr| {
        let table = |(index, name)| {
            format!(
                "[upstream.{name}]\nprotocol = \"whois\"\nservers = [\"127.0.0.1:{}\"]\nhealth = false\n{upstream_config}\n",
                20_000 + index
            )
        };
        Proxy::gateway(
            "snqp",
            &format!(
                "[admin]\nlisten = \"{admin}\"\n{PEOPLE}{}{}",
                names.iter().enumerate().map(table).collect::<String>(),
                routed(&names)
            ),
        )
    };
    let admin = free_address();
    let asking_all = gateway_over("", free_address());
    let pruning = gateway_over("centroid.poll = \"1h\"", admin);
    let start_time = Instant::now();
    while metric(admin, "index_words").await < 1_000_500.0 {
        assert!(start_time.elapsed().as_secs() < 120, "the centroids did not arrive");
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    let rare = Load {
        connections: 1,
        name: |number| format!("u{}", 100_000 + number * 7919 % 900_000),
        ..Load::of(SNQP)
    };
    let absent = Load { name: |_| "nobody".to_owned(), records: 0, ..rare.clone() };
    let measurement = compare(&[
        ("Asking all", &asking_all, &rare),
        ("With centroids", &pruning, &rare),
        ("A name that none has: planning alone", &pruning, &absent),
    ])
    .await;
    let before = metric(admin, "upstream_queries_total").await;
    rare.ask(&mut rare.connect(pruning.address).await, &mut Vec::new()).await;
    println!(
        "A rare name is put to {} of {UPSTREAMS} upstreams. Planning takes {:.2}% of the time of asking all. The index takes {:.1} bytes a word.",
        metric(admin, "upstream_queries_total").await - before,
        100.0 * measurement[2].p50 / measurement[0].p50,
        metric(admin, "index_bytes").await / metric(admin, "index_words").await,
    );
}
