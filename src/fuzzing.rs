//! A check for each parser, which must hold for any bytes. The fuzz targets run them, and so does
//! a test, on seeded mutations of the samples in `fuzz/seeds`.

use crate::wire::fuzz;
use crate::{backend, config, net};

type Check = fn(&[u8]);

const CHECKS: [(&str, Check); 9] = [
    ("snqp", fuzz::snqp),
    ("ccso", fuzz::ccso),
    ("cnrp", fuzz::cnrp),
    ("smqp", fuzz::smqp),
    ("whois", fuzz::whois),
    ("ldap", backend::ldap::check),
    ("files", backend::file::check),
    ("config", configuration),
    ("proxy_header", |bytes| _ = net::proxy_header::parse_proxy_header(bytes)),
];

/// Runs the check of that name.
#[cfg(fuzzing)]
pub fn check(name: &str, bytes: &[u8]) {
    CHECKS.iter().find(|(own, _)| *own == name).expect("the name of a check").1(bytes);
}

fn configuration(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    // These would have it read a file or a variable of the fuzzer's choosing.
    if !["password_file", "password_env", "\\u", "\\U", "\\x"].iter().any(|own| text.contains(own))
    {
        _ = config::Config::parse(&text, "gateway.toml".as_ref()).map_err(|own| own.to_string());
    }
}

#[cfg(test)]
mod tests {
    fn mutated(sample: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut bytes = sample.to_vec();
        for _ in 0..rng.usize(0..4) {
            let (at, from) = (rng.usize(..=bytes.len()), rng.usize(..sample.len()));
            let end = bytes.len().min(at + rng.usize(..4));
            let put = if rng.bool() {
                vec![rng.u8(..)]
            } else {
                sample[from..sample.len().min(from + rng.usize(..9))].to_vec()
            };
            bytes.splice(at..end, put);
        }
        bytes
    }

    #[test]
    fn every_parser_holds_up_under_mutations_of_the_fuzz_samples() {
        for (name, check) in super::CHECKS {
            let folder = format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"));
            for file in std::fs::read_dir(folder).unwrap() {
                let sample = std::fs::read(file.unwrap().path()).unwrap();
                let mut rng = fastrand::Rng::with_seed(1835);
                check(&sample);
                (0..500).for_each(|_| check(&mutated(&sample, &mut rng)));
            }
        }
    }
}
