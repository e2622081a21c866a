# Two switches in a line, with a host at each end.
switches: {s1: 1, s2: 2}
links:
  - [s1:2, s2:2]
hosts:
  h1: {at: s1:1, ip: 10.0.0.1, mac: 00:00:00:00:00:01}
  h2: {at: s2:1, ip: 10.0.0.2, mac: 00:00:00:00:00:02}
