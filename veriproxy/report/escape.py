"""Keeps text from files, peers and plugins from driving the terminal or forging a line of a report."""


def printable(text: object) -> str:
    r"""`text` on one line, with each control, format or separator character spelt out, as in `\x1b`."""
    plain = str(text)
    if plain.isprintable():
        return plain
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode("ascii") for c in plain)
