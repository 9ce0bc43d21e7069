# Copy to /etc/grafana/provisioning/dashboards/, and nomengate.json to the path below.
apiVersion: 1
providers:
  - name: nomengate
    type: file
    options:
      path: /var/lib/grafana/dashboards/nomengate
