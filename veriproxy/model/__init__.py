"""The vocabulary: fields, matches, actions, rules, topologies and changes."""
