# h1 pings h2 until both directions have rules. Then h2 moves, announces itself, and is pinged again.
switches: {s1: 1, s2: 2}
links:
  - [s1:2, s2:2]
hosts:
  h1: {at: s1:1, ip: 10.0.0.1, mac: 00:00:00:00:00:01}
  h2: {at: s2:1, ip: 10.0.0.2, mac: 00:00:00:00:00:02}

explore:
  properties: [blackhole, loop, forgotten_packets]
  expiry: off  # steady traffic keeps the rules from idling out
  steps:
    - {from: h1, ping: h2, count: 2, concurrent: false}
    - wait
    - {move: h2, to: s1:3, announce: true}
    - wait
    - {from: h1, ping: h2}
