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
        expr: >
          nomengate_server_up == 0
          and on (instance, upstream) nomengate_upstream_servers_up > 0
          unless on (instance, upstream, server) nomengate_server_state{state="drained"} == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.server }} of {{ $labels.upstream }} is down."

      # Ejections are short at first, so the server may never be down for long.
      - alert: NomengateServerEjectedOften
        expr: increase(nomengate_server_ejections_total[30m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.server }} of {{ $labels.upstream }} keeps failing queries."

      - alert: NomengateServerDrained
        expr: nomengate_server_state{state="drained"} == 1
        for: 24h
        labels: { severity: info }
        annotations:
          summary: "Replica {{ $labels.server }} of {{ $labels.upstream }} has been out of rotation for a day."

      - alert: NomengateServerUnchecked
        expr: nomengate_server_state{state="unchecked"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot check {{ $labels.server }}. Look at its descriptors and source_address."

      - alert: NomengateServerRefusesConnections
        expr: avg_over_time(nomengate_pool_limit_reduced[15m]) > 0.5 and rate(nomengate_server_requests_total[15m]) > 1
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.server }} of {{ $labels.upstream }} takes fewer connections than `connections` allows."

      - alert: NomengateRepliesTooLargeToCache
        expr: rate(nomengate_cache_oversized_replies_total[15m]) > 0.1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "Replies of {{ $labels.upstream }} do not fit in the cache. Raise its size."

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

      - alert: NomengateBrokerFull
        expr: nomengate_broker_full == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.upstream }} refuses messages. `nomengate ctl subscribers` shows who is behind."

      - alert: NomengateBrokerBacklogOld
        expr: nomengate_broker_backlog_age_seconds > 6 * 3600
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A message in {{ $labels.upstream }} has waited {{ $value | humanizeDuration }} for a subscriber."
