"""A YAML file that remembers where each value was written, so that an error can say so."""

import os
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from veriproxy.errors import InputError
from veriproxy.formats.text import excerpt, read_text

MAX_CHARACTERS = 2_000_000
MAX_VALUES = 500_000  # with aliases spelt out

KeyPath = Sequence[str | int]

_TEXT = "tag:yaml.org,2002:str"
_MAPPING = "tag:yaml.org,2002:map"
_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"


class Document:
    """`data` is the file's content. Keys, and the values under the top-level keys `verbatim`, stay text.

    For the top-level keys `sections`, `a.b: 1` stands for `a: {b: 1}`.
    """

    def __init__(self, path: Path, verbatim: Collection[str], sections: Collection[str] = ()) -> None:
        self.path = path
        self._children: dict[int, dict[str, tuple[Node, Node]]] = {}
        text = read_text(path, MAX_CHARACTERS)
        yaml = YAML(typ="safe", pure=True)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._root: Node | None = yaml.compose(text)
                self.data: object = None
                if self._root is not None:
                    if isinstance(self._root, MappingNode):
                        _nest(self._root, sections)
                    self._keep_text(self._root, verbatim)
                    self.data = yaml.constructor.construct_document(self._root)
        except InputError:
            raise
        except MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            cause = ", ".join(part for part in (error.context, error.problem) if part)
            if "'\\t'" in cause:
                cause = "indent with spaces, not tabs"
            raise InputError(f"not valid YAML: {cause}", f"{path}:{mark.line + 1}") from None
        except (YAMLError, ValueError, KeyError, TypeError, AssertionError) as error:
            # The last four come from a scalar that isn't what its form or tag says, such as 2024-13-45.
            raise InputError(f"not valid YAML: {str(error).partition(chr(10))[0]}", str(path)) from None
        except RecursionError:
            raise InputError("its lists and mappings are nested too deeply", str(path)) from None

    def place(self, keys: KeyPath) -> str:
        """As in "veriproxy.yaml:14: invariants[1].from". A missing key has its parent's line."""
        node = self._root
        line = node.start_mark.line if node else 0
        for key in keys:
            if isinstance(node, SequenceNode) and isinstance(key, int) and key < len(node.value):
                node = node.value[key]
                line = node.start_mark.line
            elif isinstance(node, MappingNode) and key in self._entries(node):
                key_node, node = self._entries(node)[str(key)]
                line = key_node.start_mark.line
            else:
                break
        spelt = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).removeprefix(".")
        return f"{self.path}:{line + 1}" + (f": {spelt}" if spelt else "")

    @contextmanager
    def at(self, *keys: str | int) -> Iterator[None]:
        """Gives an InputError the place of these keys."""
        try:
            yield
        except InputError as error:
            raise error.at(self.place(keys)) from None

    def file(self, text: str, *keys: str | int) -> Path:
        """The file that the value at these keys names, which is relative to this one."""
        if not text.isprintable():
            raise InputError(f"{excerpt(text)} is not a file name", self.place(keys))
        return self.path.parent / os.path.expanduser(text)

    def _entries(self, node: MappingNode) -> dict[str, tuple[Node, Node]]:
        if id(node) not in self._children:
            self._children[id(node)] = {key.value: (key, value) for key, value in node.value}
        return self._children[id(node)]

    def _keep_text(self, root: Node, verbatim: Collection[str]) -> None:
        for node in self._nodes(root):
            if not isinstance(node, MappingNode):
                continue
            seen = set()
            for key, value in node.value:
                place = f"{self.path}:{key.start_mark.line + 1}"
                if not isinstance(key, ScalarNode):
                    raise InputError("a key must be a name, not a list or a mapping", place)
                if key.value in seen:
                    raise InputError(f'the key "{key.value}" is given twice', place)
                seen.add(key.value)
                if key.tag != _MERGE:
                    key.tag = _TEXT
                if node is root and key.value in verbatim and not isinstance(value, ScalarNode):
                    for entry in self._nodes(value):
                        if isinstance(entry, ScalarNode) and entry.tag != _NULL:
                            entry.tag = _TEXT

    def _nodes(self, root: Node) -> Iterator[Node]:
        waiting, count = [root], 1
        while waiting:
            node = waiting.pop()
            yield node
            if not isinstance(node, ScalarNode):
                waiting += node.value if isinstance(node, SequenceNode) else [v for _, v in node.value]
                count += len(node.value)
            if count > MAX_VALUES:
                raise InputError(f"it holds over {MAX_VALUES:,} values, with its aliases", str(self.path))


def _nest(root: MappingNode, sections: Collection[str]) -> None:
    """Moves each dotted key to its place. One that is given both ways ends up there twice."""
    plain, dotted = [], []
    for key, value in root.value:
        names = key.value.split(".", 2) if isinstance(key, ScalarNode) else []
        if len(names) > 1 and names[0] in sections:
            dotted.append((names, key.start_mark, value))
        else:
            plain.append((key, value))
    root.value = plain
    for names, mark, value in dotted:
        entries = root.value
        for name in names[:-1]:
            inner = next((v for k, v in entries if k.value == name and isinstance(v, MappingNode)), None)
            if inner is None:
                inner = MappingNode(_MAPPING, [], mark, mark)
                entries.append((ScalarNode(_TEXT, name, mark, mark), inner))
            entries = inner.value
        entries.append((ScalarNode(_TEXT, names[-1], mark, mark), value))
