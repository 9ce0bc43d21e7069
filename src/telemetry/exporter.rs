//! Renders the metrics page for Prometheus.
//!
//! The page has three parts: the counters that requests increment, which the global recorder keeps;
//! the values that are read from the running server at each scrape; and the histograms.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use metrics::{counter, gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use super::{histogram, log, names};

/// Installs the global recorder, and renders every metric in Prometheus's text format.
pub(crate) struct Exporter {
    handle: PrometheusHandle,
    /// The time at which the exporter was created, measured from 1970.
    start_time: Duration,
}

impl Exporter {
    /// Returns the process's one exporter. Metrics registered before the first call are not
    /// recorded.
    pub(crate) fn global() -> &'static Self {
        static GLOBAL: OnceLock<Exporter> = OnceLock::new();
        GLOBAL.get_or_init(|| {
            let recorder = PrometheusBuilder::new().build_recorder();
            let handle = recorder.handle();
            _ = metrics::set_global_recorder(recorder);
            names::describe_all();
            Self {
                handle,
                start_time: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default(),
            }
        })
    }

    /// Renders the page. `collect` records the values that are read from the running server.
    ///
    /// Those go to a recorder that lasts for this scrape only, so the series of a server or a
    /// certificate disappear as soon as it has gone. The global recorder cannot remove a given
    /// series: it can only expire all that are idle, including counters that are merely quiet.
    pub(crate) fn render(&self, collect: impl FnOnce()) -> String {
        let scrape_recorder = PrometheusBuilder::new().build_recorder();
        metrics::with_local_recorder(&scrape_recorder, || {
            names::describe_all();
            self.record_process_metrics();
            collect();
        });
        let mut page = self.handle.render() + &scrape_recorder.handle().render();
        histogram::render_all(&mut page);
        page
    }

    fn record_process_metrics(&self) {
        gauge!(names::BUILD, "version" => env!("CARGO_PKG_VERSION")).set(1);
        gauge!(names::START_TIME).set(self.start_time);
        counter!(names::LOG_DROPS).absolute(log::dropped_lines() as u64);
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let resident =
            status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
        if let Some(kilobytes) = resident.and_then(|number| number.trim().parse::<f64>().ok()) {
            gauge!(names::MEMORY).set(kilobytes * 1024.0);
        }
        if let Ok(files) = std::fs::read_dir("/proc/self/fd") {
            gauge!(names::OPEN_FILES).set(files.count() as f64);
        }
    }
}
