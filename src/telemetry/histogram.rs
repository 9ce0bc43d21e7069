//! Histograms of durations.
//!
//! Samples are counted into their buckets here, because the exporter's own histograms keep every
//! sample until a periodic pass, which stalls requests under load.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use metrics_exporter_prometheus::formatting::sanitize_label_value;

use super::names::help;
use crate::sync::lock;

/// The inclusive upper bound of each bucket, in microseconds.
const BUCKET_BOUNDS: [u32; 14] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];

/// All histograms, by metric name and then by their rendered labels.
type Families = BTreeMap<&'static str, BTreeMap<String, Arc<Histogram>>>;
static FAMILIES: Mutex<Families> = Mutex::new(Families::new());

/// A histogram with fixed buckets, which records a sample without taking a lock.
#[derive(Default)]
pub(super) struct Histogram {
    /// Each sample is counted in one bucket only. The last bucket has no upper bound.
    counts: [AtomicU64; BUCKET_BOUNDS.len() + 1],
    sum_microseconds: AtomicU64,
}

impl Histogram {
    /// Returns the histogram with this name and these labels. It is created only the first time, so
    /// its counts outlive a reload.
    pub(super) fn register(name: &'static str, labels: &[(&str, String)]) -> Arc<Self> {
        let labels: Vec<String> = labels
            .iter()
            .map(|(key, value)| format!("{key}=\"{}\"", sanitize_label_value(value)))
            .collect();
        let mut families = lock(&FAMILIES);
        let family = families.entry(name).or_default();
        Arc::clone(family.entry(labels.join(",")).or_default())
    }

    pub(super) fn record(&self, duration: Duration) {
        let rounded = (duration.subsec_nanos() + 500) / 1000;
        let microseconds = duration.as_secs() * 1_000_000 + u64::from(rounded);
        let bucket =
            BUCKET_BOUNDS.iter().take_while(|bound| u64::from(**bound) < microseconds).count();
        self.counts[bucket].fetch_add(1, Ordering::Relaxed);
        self.sum_microseconds.fetch_add(microseconds, Ordering::Relaxed);
    }

    fn render(&self, name: &str, labels: &str, page: &mut String) {
        let bounds = BUCKET_BOUNDS.iter().map(|bound| (f64::from(*bound) / 1e6).to_string());
        let mut total = 0;
        for (bound, count) in bounds.chain(["+Inf".to_owned()]).zip(&self.counts) {
            total += count.load(Ordering::Relaxed);
            _ = writeln!(page, "{name}_bucket{{{labels},le=\"{bound}\"}} {total}");
        }
        let seconds = self.sum_microseconds.load(Ordering::Relaxed) as f64 / 1e6;
        _ = writeln!(page, "{name}_sum{{{labels}}} {seconds}\n{name}_count{{{labels}}} {total}");
    }
}

/// Appends every histogram, in Prometheus's text format.
pub(super) fn render_all(page: &mut String) {
    for (name, family) in lock(&FAMILIES).iter() {
        _ = writeln!(page, "# HELP {name} {}\n# TYPE {name} histogram", help(name));
        for (labels, histogram) in family {
            histogram.render(name, labels, page);
        }
        page.push('\n');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_cumulative_and_include_their_bound() {
        let histogram = Histogram::default();
        let mut page = String::new();
        for microseconds in [500, 501, 11_000_000] {
            histogram.record(Duration::from_micros(microseconds));
        }
        histogram.render("t", "a=\"b\"", &mut page);
        for line in [
            "t_bucket{a=\"b\",le=\"0.0005\"} 1",
            "t_bucket{a=\"b\",le=\"0.001\"} 2",
            "t_bucket{a=\"b\",le=\"10\"} 2",
            "t_bucket{a=\"b\",le=\"+Inf\"} 3",
            "t_sum{a=\"b\"} 11.001001",
            "t_count{a=\"b\"} 3",
        ] {
            assert!(page.lines().any(|rendered| rendered == line), "{line} in {page}");
        }
    }
}
