apiVersion: 1
providers:
  - name: steadyloop
    type: file
    options:
      path: /etc/grafana/dashboards
