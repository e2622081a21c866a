# Faucet's configuration in docker-compose.yml: one VLAN over a stack of three switches in a ring.
vlans:
  office: {vid: 100}
dps:
  s1:
    dp_id: 1
    hardware: Open vSwitch
    stack: {priority: 1}
    interfaces:
      1: {native_vlan: office}
      2: {stack: {dp: s2, port: 3}}
      3: {stack: {dp: s3, port: 2}}
  s2:
    dp_id: 2
    hardware: Open vSwitch
    interfaces:
      1: {native_vlan: office}
      2: {stack: {dp: s3, port: 3}}
      3: {stack: {dp: s1, port: 2}}
  s3:
    dp_id: 3
    hardware: Open vSwitch
    interfaces:
      1: {native_vlan: office}
      2: {stack: {dp: s1, port: 3}}
      3: {stack: {dp: s2, port: 2}}
