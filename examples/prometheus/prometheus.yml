# Scrapes the demo, or any gateway whose [admin] listener is at this address:
#   prometheus --config.file examples/prometheus/prometheus.yml
global:
  scrape_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: nomengate
    static_configs:
      - targets: ["127.0.0.1:9105"]
