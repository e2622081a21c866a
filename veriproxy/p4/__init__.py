"""P4 networks: v1model programs and their entries, on the same engine and invariants as OpenFlow's."""
