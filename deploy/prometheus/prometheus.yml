# Prometheus's configuration in docker-compose.yml.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: veriproxy
    authorization: {credentials_file: /run/token/token}
    static_configs:
      - targets: ["veriproxy:9653"]
