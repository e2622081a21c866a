# Two switches carry VLANs 10 and 20 over a trunk. The dumps have port names and no numbers.
# right has no rule for VLAN 20, so what left sends there is lost.
links:
  - [left:trunk, right:trunk]
hosts:
  alice: {at: left:desk1}
  bob: {at: right:desk1}
  guest: {at: left:lobby}
