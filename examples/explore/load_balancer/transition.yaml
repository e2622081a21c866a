# As connection.yaml, but the first policy is in force from the start.
switches: {s1: 1}
hosts:
  client: {at: s1:1, ip: 10.0.0.1, mac: 00:00:00:00:00:01}
  web1: {at: s1:2, ip: 10.0.0.2, mac: 00:00:00:00:00:02}
  web2: {at: s1:3, ip: 10.0.0.3, mac: 00:00:00:00:00:03}

explore:
  properties: [forgotten_packets, loop, affinity.py]
  arp: true
  warmup: 15  # seconds
  timers: 1
  expiry: off  # no connection is silent for five minutes
  steps:
    - {from: client, connect: 10.0.0.100, data: 1}
