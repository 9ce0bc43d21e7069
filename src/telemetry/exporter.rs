//! Renders metrics for Prometheus.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use metrics::{counter, gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use super::{catalogue, log, names};

const BUCKETS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

/// Histograms keep every sample until this is done, whether or not anyone scrapes.
const UPKEEP: Duration = Duration::from_secs(1);

pub(crate) struct Exporter {
    handle: PrometheusHandle,
    started: Duration,
}

impl Exporter {
    /// The process's one exporter. Metrics registered before the first call are not recorded.
    pub(crate) fn global() -> &'static Self {
        static GLOBAL: OnceLock<Exporter> = OnceLock::new();
        GLOBAL.get_or_init(|| {
            let recorder =
                PrometheusBuilder::new().set_buckets(&BUCKETS).unwrap_or_default().build_recorder();
            let handle = recorder.handle();
            _ = metrics::set_global_recorder(recorder);
            catalogue::describe();
            let kept = handle.clone();
            tokio::spawn(async move {
                loop {
                    tokio::time::sleep(UPKEEP).await;
                    kept.run_upkeep();
                }
            });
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
        self.handle.render() + &moment.handle().render()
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
