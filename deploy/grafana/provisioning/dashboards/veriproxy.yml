apiVersion: 1
providers:
  - name: veriproxy
    type: file
    options: {path: /etc/grafana/dashboards}
