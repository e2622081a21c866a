# Three routers in a ring, with a host each. Port 2 leads to the next router, and port 3 to the one before.
# s3's default route has taken over from a route that is missing, so part of h3's subnet goes round for ever.
switches: {s1: 1, s2: 2, s3: 3}
links:
  - [s1:2, s2:3]
  - [s2:2, s3:3]
  - [s3:2, s1:3]
hosts:
  h1: {at: s1:1, ip: 10.0.1.1}
  h2: {at: s2:1, ip: 10.0.2.1}
  h3: {at: s3:1, ip: 10.0.3.9}
