"""Sets of (key, header) pairs: what a violation consists of."""

from veriproxy._native import Set
from veriproxy.model.valid import NOTHING
from veriproxy.verify.path import Key


class Pairs(dict[Key, Set]):
    """The headers for each key. No key has none."""

    def at(self, key: Key) -> Set:
        return self.get(key, NOTHING)

    def add(self, key: Key, headers: Set) -> None:
        if headers:
            self[key] = self.at(key) | headers

    def merge(self, other: "Pairs") -> None:
        for key, headers in other.items():
            self.add(key, headers)

    def headers(self) -> Set:
        """Those of any key."""
        union = NOTHING
        for headers in set(self.values()):
            union |= headers
        return union

    def replaced(self, region: Set, found: "Pairs") -> "Pairs":
        """These pairs outside `region`, and `found`."""
        pairs = Pairs((key, left) for key, headers in self.items() if (left := headers - region))
        pairs.merge(found)
        return pairs

    def confirmed(self, region: Set, found: "Pairs") -> "Pairs":
        """These pairs, less those in `region` that are not in `found`."""
        kept = ((key, headers - (region - found.at(key))) for key, headers in self.items())
        return Pairs((key, headers) for key, headers in kept if headers)
