# Two flows start while the load is measured twice. The counters in the replies are discovered.
switches: {s1: 1, s2: 2, s3: 3}
links:
  - [s1:2, s2:2]  # always on
  - [s1:3, s3:1]
  - [s3:2, s2:3]
hosts:
  h1: {at: s1:1, ip: 10.0.0.1, mac: 00:00:00:00:00:01}
  h2: {at: s2:1, ip: 10.0.0.2, mac: 00:00:00:00:00:02}
  h3: {at: s2:4, ip: 10.0.0.3, mac: 00:00:00:00:00:03}

explore:
  properties: [forgotten_packets, blackhole, loop, tables.py]
  timers: 2
  expiry: off
  steps:
    - {from: h1, send: "udp,nw_dst=10.0.0.2"}
    - {from: h1, send: "udp,nw_dst=10.0.0.3"}
