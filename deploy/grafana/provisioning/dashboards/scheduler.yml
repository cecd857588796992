apiVersion: 1
providers:
  - name: uplink-scheduler
    type: file
    options:
      path: /etc/grafana/dashboards
