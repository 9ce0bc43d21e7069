//! The latency of lookups beside heavy requests, and the memory of slow readers and of reloads.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::load::{CCSO, CNRP};
use crate::origin;
use crate::proxies::{PEOPLE, Proxy, folder, free_address, routed};
use crate::scaling::file_upstream;

const RECORDS: usize = 1_000_000;
const LOOKUPS: u32 = 2000;
const LOOKUP_INTERVAL: Duration = Duration::from_millis(2);

/// A request that is sent again and again, with a text that shows its answer to be right.
struct HeavyRequest {
    name: &'static str,
    address: SocketAddr,
    text: String,
    expected: &'static str,
}

impl HeavyRequest {
    fn send(&self) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.write_all(self.text.as_bytes()).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        stream
    }

    /// Reads the whole answer, of which only the end is kept and checked.
    fn ask(&self) {
        let mut stream = self.send();
        let mut tail = Vec::new();
        while (&mut stream).take(64 << 10).read_to_end(&mut tail).unwrap() > 0 {
            tail.drain(..tail.len().saturating_sub(4096));
        }
        let tail = String::from_utf8_lossy(&tail);
        assert!(tail.contains(self.expected) && !tail.contains("\n653 "), "{}: {tail}", self.name);
    }
}

/// Sends lookups on a fixed schedule, and returns their sorted latencies in milliseconds. Each counts
/// from when it was due, so a stall delays every lookup that falls into it.
fn time_lookups(address: SocketAddr) -> Vec<f64> {
    let mut stream = BufReader::new(TcpStream::connect(address).unwrap());
    let start = Instant::now();
    let mut latencies = Vec::new();
    for number in 0..LOOKUPS {
        let due = start + LOOKUP_INTERVAL * number;
        sleep(due.saturating_duration_since(Instant::now()));
        let name = format!("u{}", number as usize * 7919 % RECORDS);
        stream.get_mut().write_all(&(CCSO.request)(&name)).unwrap();
        let mut reply = String::new();
        while !reply.contains("\n200:") {
            assert!(stream.read_line(&mut reply).unwrap() > 0);
        }
        assert!(reply.contains(&format!("{name}@example.edu")));
        latencies.push(due.elapsed().as_secs_f64() * 1e3);
    }
    latencies.sort_by(f64::total_cmp);
    latencies
}

/// Prints a row with the latency of lookups while one client repeats each of the requests.
fn measure_beside(name: &str, gateway: &Proxy, requests: &[HeavyRequest]) {
    let stop = &AtomicBool::new(false);
    let (latencies, longest) = std::thread::scope(|scope| {
        let repeat = |request: &HeavyRequest| {
            let mut longest = Duration::ZERO;
            while !stop.load(Ordering::Relaxed) {
                let start = Instant::now();
                request.ask();
                longest = longest.max(start.elapsed());
            }
            longest
        };
        let clients =
            Vec::from_iter(requests.iter().map(|request| scope.spawn(move || repeat(request))));
        let latencies = time_lookups(gateway.address);
        stop.store(true, Ordering::Relaxed);
        (latencies, clients.into_iter().map(|client| client.join().unwrap()).max())
    });
    let percentile = |percent: usize| latencies[(latencies.len() - 1) * percent / 100];
    println!(
        "| {name} | {:.1} | {:.1} | {:.1} | {} |",
        percentile(50),
        percentile(99),
        percentile(100),
        longest.map_or(String::new(), |time| time.as_millis().to_string())
    );
}

/// Starts a CCSO origin on a thread of its own, since this one blocks.
fn start_origin() -> SocketAddr {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let address = {
        let _context = runtime.enter();
        origin::serve("", origin::ccso)
    };
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    address
}

fn heavy_requests([ccso, snqp, cnrp, whois]: [SocketAddr; 4]) -> Vec<HeavyRequest> {
    let request = |name, address, text, expected| HeavyRequest { name, address, text, expected };
    let sql = |text: &str| format!("query\r\n{text};\r\n.\r\n");
    let advice = format!("advice People Name\r\n{}", sql("select * from People"));
    vec![
        request(
            "100,000 records over CNRP",
            cnrp,
            String::from_utf8((CNRP.request)("u*7")).unwrap(),
            "</cnrp>",
        ),
        request(
            "100,000 records over WHOIS++",
            whois,
            "name=u;search=lstring\r\n".to_owned(),
            "% 226",
        ),
        request(
            "100,000 records over CCSO",
            ccso,
            String::from_utf8((CCSO.request)("u*7")).unwrap(),
            "-200:100000:",
        ),
        request("All records over SNQP", snqp, sql("select * from People"), "a999999"),
        request(
            "`order by Name limit 10`",
            snqp,
            sql("select * from People order by Name limit 10"),
            "a100002",
        ),
        request(
            "`order by Name desc limit 10`",
            snqp,
            sql("select * from People order by Name desc limit 10"),
            "a999999",
        ),
        request(
            "`order by Name limit 100000`",
            snqp,
            sql("select * from People order by Name limit 100000"),
            "250 ",
        ),
        request(
            "`distinct Name`, over `max_records`",
            snqp,
            sql("select distinct Name from People"),
            "557 ",
        ),
        request("`advice` on Name", snqp, advice, "557 "),
        request(
            "100,000 records from a CCSO upstream",
            snqp,
            format!("compare ccso\r\n{}", sql("select * from Far where Name = \"many100000\"")),
            "a100000",
        ),
    ]
}

pub(crate) fn run() {
    let folder = folder();
    let [snqp, cnrp, whois] = [(); 3].map(|()| free_address());
    let mut config = "relation = \"People\"\n".to_owned();
    for (protocol, address) in [("snqp", snqp), ("cnrp", cnrp), ("whois", whois)] {
        config += &format!("[[listener]]\nprotocol = \"{protocol}\"\nlisten = \"{address}\"\n");
        if protocol == "cnrp" {
            config += "relation = \"People\"\n";
        }
    }
    config += PEOPLE;
    config += &file_upstream(folder.path(), "file", 0..RECORDS);
    // With all the requests at once, the slowest would meet the default timeout.
    config += "timeout = \"30s\"\n";
    config += &routed(&["file".to_owned()]);
    config += &Proxy::upstream("ccso", start_origin(), "").replace("People", "Far");
    let start = || Proxy::gateway("ccso", &config);

    let gateway = start();
    let requests = heavy_requests([gateway.address, snqp, cnrp, whois]);
    println!("| Beside | p50 ms | p99 ms | longest ms | the heavy request, ms |");
    println!("| --- | --- | --- | --- | --- |");
    measure_beside("Nothing", &gateway, &[]);
    for request in &requests {
        measure_beside(request.name, &gateway, std::slice::from_ref(request));
    }
    measure_beside("All of these at once", &gateway, &requests);
    drop(gateway);

    println!();
    for index in 0..3 {
        let gateway = start();
        let request = &heavy_requests([gateway.address, snqp, cnrp, whois])[index];
        // The memory that the load needed goes back to the system after a while.
        sleep(Duration::from_secs(12));
        let before = gateway.memory("VmRSS");
        let readers = [(); 20].map(|()| request.send());
        sleep(Duration::from_secs(8));
        let each = (gateway.memory("VmRSS") - before) / 1024.0 / readers.len() as f64;
        println!("{}: {each:.1} MiB for each of 20 clients that do not read.", request.name);
    }

    let gateway = start();
    let mut sizes = Vec::new();
    for _ in 0..4 {
        sleep(Duration::from_secs(8));
        sizes.push(format!("{:.0}", gateway.memory("VmRSS") / 1024.0));
        file_upstream(folder.path(), "file", 0..RECORDS + sizes.len());
        gateway.reload();
    }
    println!("MiB at the start and after each of three reloads: {}.", sizes.join(", "));
    let clean_peak = {
        drop(gateway);
        start().memory("VmHWM")
    };
    let mut file =
        std::fs::File::options().append(true).open(folder.path().join("file.csv")).unwrap();
    file.write_all(b"quoted,Ada \"Addie\" Okafor,ada@example.edu\n").unwrap();
    let quoted_peak = start().memory("VmHWM");
    println!(
        "The load peaks at {:.0} MiB, and at {:.0} MiB with one inner quote.",
        clean_peak / 1024.0,
        quoted_peak / 1024.0
    );
}
