"""The invariants that ship with veriproxy. Each uses the public API alone."""
