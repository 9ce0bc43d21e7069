groups:
  - name: nomengate
    rules:
      - alert: NomengateDown
        expr: up{job="nomengate"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The gateway at {{ $labels.instance }} does not answer."

      - alert: NomengateUpstreamDown
        expr: nomengate_upstream_servers_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No server of {{ $labels.upstream }} is up, so its records are missing from answers."

      - alert: NomengateServerDown
        expr: nomengate_server_up == 0 and on (instance, upstream) nomengate_upstream_servers_up > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.server }} of {{ $labels.upstream }} is down."

      # Requirement faults are left out: they come from what clients ask.
      - alert: NomengateUpstreamFaults
        expr: >
          sum by (instance, upstream) (rate(nomengate_upstream_faults_total{kind!="requirement"}[5m]))
          / sum by (instance, upstream) (rate(nomengate_upstream_queries_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the answers from {{ $labels.upstream }} are incomplete."

      - alert: NomengateSlow
        expr: >
          histogram_quantile(0.99,
            sum by (instance, le) (rate(nomengate_request_duration_seconds_bucket[5m]))) > 2.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One query in a hundred takes over 2.5 seconds at {{ $labels.instance }}."

      - alert: NomengatePoolFull
        expr: nomengate_pool_waiting_requests > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Requests keep waiting for a connection to {{ $labels.server }} of {{ $labels.upstream }}."

      - alert: NomengateReloadFailed
        expr: nomengate_config_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs an older configuration than the one on disk. See /status."

      - alert: NomengateCertificateExpiring
        expr: nomengate_certificate_expiry_timestamp_seconds - time() < 14 * 24 * 3600
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "A certificate in {{ $labels.file }} expires within two weeks."


      - alert: NomengateBrokerDown
        expr: nomengate_broker_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The store of {{ $labels.upstream }} cannot be used at {{ $labels.instance }}. See /status."
