# The proxy's configuration in docker-compose.yml. After an edit: docker compose kill -s HUP veriproxy
channels:
  - listen: tcp:0.0.0.0:6633
    controller: tcp:faucet:6653
http: 0.0.0.0:9653
http_token_file: /run/token/token

switches: {s1: 1, s2: 2, s3: 3}
links:
  - [s1:2, s2:3]
  - [s2:2, s3:3]
  - [s3:2, s1:3]
hosts:
  h1: {at: s1:1, ip: 10.0.0.1, mac: 02:00:00:00:00:01}
  h2: {at: s2:1, ip: 10.0.0.2, mac: 02:00:00:00:00:02}
  h3: {at: s3:1, ip: 10.0.0.3, mac: 02:00:00:00:00:03}

invariants:
  # Faucet changes a ring's flooding on all switches at once, so a loop may last only until the rest arrives.
  - {check: loop, action: hold}
  - {check: blackhole}
hold_timeout: 5

audit:
  tables: 5
