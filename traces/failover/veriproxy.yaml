# A triangle in which the link from s1 to s2 is down. s1's fast-failover group goes by way of s3, and all holds.
links:
  - [s1:2, s2:2]
  - [s1:3, s3:2]
  - [s3:3, s2:3]
hosts:
  client: {at: s1:1, ip: 10.0.0.1}
  server: {at: s2:1, ip: 10.0.0.2}
