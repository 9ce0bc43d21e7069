//! The table of fuzz checks, one for each parser. A check must pass for any input.
//!
//! The fuzz targets run the checks, and so does a test, on seeded mutations of the samples in
//! `fuzz/seeds`.

use crate::wire::fuzz;
use crate::{backend, config, frontend, net};

/// A function that feeds bytes to a parser, and panics if an invariant is broken.
type Check = fn(&[u8]);

const CHECKS: [(&str, Check); 11] = [
    ("snqp", fuzz::snqp),
    ("ccso", fuzz::ccso),
    ("cnrp", fuzz::cnrp),
    ("smqp", fuzz::smqp),
    ("whois", fuzz::whois),
    ("ldap", backend::ldap::check),
    ("ldap_listener", frontend::check_ldap),
    ("http", frontend::check_http),
    ("files", backend::file::check),
    ("config", check_config),
    ("proxy_header", |bytes| _ = net::proxy_header::parse_proxy_header(bytes)),
];

/// Runs the check that has this name.
#[cfg(fuzzing)]
pub fn check(name: &str, bytes: &[u8]) {
    let (_, check) =
        CHECKS.iter().find(|(check_name, _)| *check_name == name).expect("the name of a check");
    check(bytes);
}

fn check_config(bytes: &[u8]) {
    // These would make the parser read a file or a variable of the fuzzer's choosing.
    const FORBIDDEN: [&str; 5] = ["password_file", "password_env", "\\u", "\\U", "\\x"];
    let text = String::from_utf8_lossy(bytes);
    if FORBIDDEN.iter().any(|forbidden| text.contains(forbidden)) {
        return;
    }
    if let Err(error) = config::Config::parse(&text, "gateway.toml".as_ref()) {
        _ = error.to_string();
    }
}

#[cfg(test)]
mod tests {
    /// Replaces up to three short ranges of the sample with a random byte or another piece of it.
    fn mutated(sample: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut bytes = sample.to_vec();
        for _ in 0..rng.usize(0..4) {
            let start = rng.usize(..=bytes.len());
            let copy_from = rng.usize(..sample.len());
            let end = bytes.len().min(start + rng.usize(..4));
            let replacement = if rng.bool() {
                vec![rng.u8(..)]
            } else {
                sample[copy_from..sample.len().min(copy_from + rng.usize(..9))].to_vec()
            };
            bytes.splice(start..end, replacement);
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
                for _ in 0..500 {
                    check(&mutated(&sample, &mut rng));
                }
            }
        }
    }
}
