# Three Open vSwitch switches under Faucet, through the proxy, watched by Prometheus and Grafana.
# docs/monitoring.md describes it.

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  # Makes the proxy's HTTP token, once. Only the containers that mount its volume can read it.
  token:
    <<: *confined
    image: python:3.11.13-slim-bookworm
    network_mode: none
    command:
      - sh
      - -c
      - test -s /run/token/token || python -c "import secrets; print(secrets.token_hex(24))" > /run/token/token
    volumes:
      - token:/run/token

  switches:
    <<: *confined
    build: {context: ., target: switches}
    init: true
    command: [sh, /etc/compose/switches.sh, "veriproxy:6633"]
    environment:
      OVS_RUNDIR: /tmp/ovs
      OVS_DBDIR: /tmp/ovs
      OVS_LOGDIR: /tmp/ovs
      OVS_SYSCONFDIR: /tmp/ovs
    volumes:
      - ./deploy/compose:/etc/compose:ro
    depends_on: [veriproxy]

  faucet:
    <<: *confined
    build: {context: ., target: faucet}
    init: true
    command: [faucet, --ryu-ofp-listen-host=0.0.0.0, --ryu-ofp-tcp-listen-port=6653]
    environment:
      FAUCET_CONFIG: /etc/compose/faucet.yaml
      FAUCET_CONFIG_STAT_RELOAD: "1"
      FAUCET_LOG: STDOUT
      FAUCET_EXCEPTION_LOG: STDERR
      FAUCET_PROMETHEUS_ADDR: 127.0.0.1
      FAUCET_PROMETHEUS_PORT: "9302"
    volumes:
      - ./deploy/compose:/etc/compose:ro

  veriproxy:
    <<: *confined
    build: {context: ., target: veriproxy}
    command: [veriproxy, run, -c, /etc/compose/veriproxy.yaml]
    ports: ["127.0.0.1:9653:9653"]
    volumes:
      - ./deploy/compose:/etc/compose:ro
      - token:/run/token:ro
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - |
          from urllib.request import ProxyHandler, Request, build_opener
          token = {"Authorization": "Bearer " + open("/run/token/token").read().strip()}
          build_opener(ProxyHandler({})).open(Request("http://127.0.0.1:9653/healthz", headers=token))
      interval: 10s
      timeout: 5s
    depends_on:
      token: {condition: service_completed_successfully}
      faucet: {condition: service_started}

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
      - token:/run/token:ro
    depends_on:
      token: {condition: service_completed_successfully}

  # It has no accounts, and so no password. Anyone who reaches it may look, and nobody may edit.
  grafana:
    <<: *confined
    image: grafana/grafana:12.1.1
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/veriproxy.json
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]

volumes:
  token:
  prometheus:
