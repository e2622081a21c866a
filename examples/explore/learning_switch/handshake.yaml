# After one packet each way, a connection should no longer need the controller.
switches: {s1: 1, s2: 2}
links:
  - [s1:2, s2:2]
hosts:
  h1: {at: s1:1, ip: 10.0.0.1, mac: 00:00:00:00:00:01}
  h2: {at: s2:1, ip: 10.0.0.2, mac: 00:00:00:00:00:02}

explore:
  properties: [strict_direct_paths, blackhole, loop, forgotten_packets]
  expiry: off
  steps:
    - {from: h1, connect: h2, data: 1}
