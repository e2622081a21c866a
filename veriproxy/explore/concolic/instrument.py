"""Gives the app's functions instrumented code for as long as they run symbolically.

The files stay as they are, and every step of the search proper runs the original code.
"""

import ast
import gc
import sys
import tokenize
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

from os_ken.base.app_manager import OSKenApp

from veriproxy.explore.concolic.hooks import Hooks

# Compiled as a constant and then replaced by the hooks, so that the app's globals gain no name.
_HOOKS = "\0concolic hooks"
_OF_SETS = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Sub)
_NOT_FOLLOWED = ("os_ken.base.", "os_ken.controller.", "os_ken.topology.", "veriproxy.")


def _hook(name: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Attribute(ast.Constant(_HOOKS), name, ast.Load()), list(args), [])


def _pair(key: ast.expr, value: ast.expr) -> ast.Tuple:
    return ast.Tuple([key, value], ast.Load())


class _Rewriter(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.pattern):  # which may hold nothing but literals and names
            return node
        self.generic_visit(node)
        return ast.copy_location(self._rewritten(node), node)

    def _rewritten(self, node: ast.AST) -> ast.AST:
        match node:
            case ast.Call():
                node.func = _hook("callee", node.func)
            case ast.Subscript():
                node.value = _hook("subscripted", node.value)
            case ast.ExceptHandler():
                node.body.insert(0, ast.Expr(_hook("caught")))
            case ast.Compare(left, [ast.In()], [right]):
                return _hook("contains", left, right)
            case ast.Compare(left, [ast.NotIn()], [right]):
                return ast.UnaryOp(ast.Not(), _hook("contains", left, right))
            case ast.BinOp(left, ast.Mod(), right):
                return _hook("modulo", left, right)
            case ast.BinOp(_, op) if isinstance(op, _OF_SETS):
                node.left, node.right = _hook("operand", node.left), _hook("operand", node.right)
            case ast.AugAssign(_, op) if isinstance(op, _OF_SETS):
                node.value = _hook("merged", node.value)
            case ast.Compare(_, ops) if not isinstance(ops[0], ast.Is | ast.IsNot):
                node.left = _hook("operand", node.left)
                node.comparators = [_hook("operand", right) for right in node.comparators]
            case ast.Attribute(_, "option" | "ext_hdrs" | "header_length", ast.Load()):
                node.value = _hook("options_of", node.value)
            case ast.FormattedValue(value, conversion, spec):
                return _hook("formatted", value, ast.Constant(conversion), spec or ast.Constant(""))
            case ast.JoinedStr(pieces):
                return _hook("joined", *pieces)
            case ast.Set(items):
                return _hook("members", ast.List(items, ast.Load()))
            case ast.Dict(keys, values) if None not in keys:
                pairs: list[ast.expr] = [_pair(k, v) for k, v in zip(keys, values, strict=True) if k]
                return _hook("dictionary", ast.List(pairs, ast.Load()))
            case ast.SetComp(item, loops):
                return _hook("members", ast.copy_location(ast.ListComp(item, loops), node))
            case ast.DictComp(key, value, loops):
                return _hook("dictionary", ast.copy_location(ast.ListComp(_pair(key, value), loops), node))
        return node


def _functions_in(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _functions_in(constant)


def _linked(code: CodeType, hooks: Hooks) -> CodeType:
    constants = (
        _linked(c, hooks) if isinstance(c, CodeType) else hooks if isinstance(c, str) and c == _HOOKS else c
        for c in code.co_consts
    )
    return code.replace(co_consts=tuple(constants))


def _by_place(module: CodeType) -> dict[tuple[str, int], list[CodeType]]:
    places = defaultdict(list)
    for code in _functions_in(module):
        places[code.co_qualname, code.co_firstlineno].append(code)
    return places


def installed_apps() -> set[str]:
    """The files of the libraries' apps that are loaded. One may be a base class, or pass packets on."""
    classes = OSKenApp.__subclasses__()
    for cls in classes:
        classes += cls.__subclasses__()
    names = {cls.__module__ for cls in classes if not cls.__module__.startswith(_NOT_FOLLOWED)}
    files = (getattr(sys.modules.get(name), "__file__", None) or "" for name in names)
    return {file for file in files if file.endswith(".py") and "-packages" in file}


class Instrumented:
    """The instrumented twins of the functions in some files."""

    def __init__(self, files: Collection[str]) -> None:
        self.files = frozenset(files)
        self.hooks = Hooks(self.files)
        self._twins: dict[CodeType, CodeType] = {}
        for path in self.files:
            with tokenize.open(path) as file:
                source = file.read()
            tree = ast.fix_missing_locations(_Rewriter().visit(ast.parse(source, path)))
            twins = _by_place(_linked(compile(tree, path, "exec", dont_inherit=True), self.hooks))
            for place, codes in _by_place(compile(source, path, "exec", dont_inherit=True)).items():
                if len(codes) == len(twins[place]):
                    self._twins.update(zip(codes, twins[place], strict=True))
        # Functions hide behind decorators and in tables of handlers, so only the collector knows them all.
        # One that is made later keeps its own code; the stand-ins then pin what they can't follow.
        self._functions = [
            (found, found.__code__, self._twins[found.__code__])
            for found in gc.get_objects()
            if type(found) is FunctionType
            and found.__code__.co_filename in self.files
            and found.__code__ in self._twins
        ]

    @contextmanager
    def in_force(self) -> Iterator[None]:
        try:
            for function, _, twin in self._functions:
                function.__code__ = twin
            yield
        finally:
            self.hooks.trail = None
            for function, original, _ in self._functions:
                function.__code__ = original
