# Three switches in a ring. h1 sends any one of the packets that are discovered.
switches: {s1: 1, s2: 2, s3: 3}
links:
  - [s1:2, s2:2]
  - [s2:3, s3:2]
  - [s3:3, s1:3]
hosts:
  h1: {at: s1:1, ip: 10.0.0.1, mac: 00:00:00:00:00:01}
  h2: {at: s2:1, ip: 10.0.0.2, mac: 00:00:00:00:00:02}

explore:
  steps:
    - {from: h1, discover: 1}
