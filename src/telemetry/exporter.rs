//! Renders metrics for Prometheus.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use metrics::{counter, gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use super::{catalogue, log, names, timings};

pub(crate) struct Exporter {
    handle: PrometheusHandle,
    started: Duration,
}

impl Exporter {
    /// The process's one exporter. Metrics registered before the first call are not recorded.
    pub(crate) fn global() -> &'static Self {
        static GLOBAL: OnceLock<Exporter> = OnceLock::new();
        GLOBAL.get_or_init(|| {
            let recorder = PrometheusBuilder::new().build_recorder();
            let handle = recorder.handle();
            _ = metrics::set_global_recorder(recorder);
            catalogue::describe();
            Self {
                handle,
                started: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default(),
            }
        })
    }

    /// `present` records the state of the moment. That goes to a recorder of its own, so the series
    /// of a server or a certificate that is gone disappear with it.
    pub(crate) fn render(&self, present: impl FnOnce()) -> String {
        let moment = PrometheusBuilder::new().build_recorder();
        metrics::with_local_recorder(&moment, || {
            catalogue::describe();
            self.record_process();
            present();
        });
        let mut page = self.handle.render() + &moment.handle().render();
        timings::render(&mut page);
        page
    }

    fn record_process(&self) {
        gauge!(names::BUILD, "version" => env!("CARGO_PKG_VERSION")).set(1);
        gauge!(names::START_TIME).set(self.started);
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
