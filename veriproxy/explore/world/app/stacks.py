"""Reads a suspended thread's Python stack, which can be described but not copied."""

import ast
import linecache
from functools import cache
from itertools import islice
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NamedTuple

_HERE = str(Path(__file__).parent)
# Around a call, these leave nothing on the interpreter's value stack.
_PLAIN = (ast.Expr, ast.Assign, ast.AnnAssign, ast.Return, ast.If, ast.While, ast.UnaryOp, ast.BoolOp)
_FUNCTIONS = (ast.FunctionDef, ast.Lambda)


class Reading(NamedTuple):
    frames: tuple[tuple[str, int, dict[str, Any]], ...]  # each one's function, position and locals
    site: str  # the innermost place
    loops: bool  # it is inside a `while`
    whole: bool  # the frames are all that there is: no iterator or half-done expression lies beside them


def is_ours(filename: str) -> bool:
    return filename.startswith(_HERE)


def read_stack(frame: FrameType | None) -> Reading:
    frames, site, loops, whole, callee = [], "", False, True, ""
    while frame is not None:
        code = frame.f_code
        if not is_ours(code.co_filename):
            frames.append((code.co_qualname, frame.f_lasti, dict(frame.f_locals)))
            site = site or f"{code.co_name}:{frame.f_lineno}"
            called, in_loop = _call_at(code.co_filename, code, frame.f_lasti)
            loops, whole = loops or in_loop, whole and called == callee
        frame, callee = frame.f_back, code.co_name
    return Reading(tuple(frames), site, loops, whole)


@cache
def _call_at(filename: str, code: CodeType, offset: int) -> tuple[str | None, bool]:
    """The name that is called there, if the call stands alone; and whether a loop may repeat it forever."""
    _, line, _, column = next(islice(code.co_positions(), offset // 2, None))
    linecache.checkcache(filename)
    try:
        tree = ast.parse("".join(linecache.getlines(filename)))
    except SyntaxError:
        return None, True
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
    calls = [
        one
        for one in parents
        if isinstance(one, ast.Call) and (one.end_lineno, one.end_col_offset) == (line, column)
    ]
    if not calls:
        return None, True
    name: str | None = getattr(calls[0].func, "attr", None) or getattr(calls[0].func, "id", None)
    node: ast.AST = calls[0]
    loops = False
    while not isinstance(node, _FUNCTIONS) and node in parents:
        child, node = node, parents[node]
        loops |= isinstance(node, ast.While)
        if not (isinstance(node, _PLAIN + _FUNCTIONS) or (isinstance(node, ast.Try) and child in node.body)):
            name = None
    shares = any(isinstance(one, ast.Nonlocal | ast.Yield | ast.YieldFrom) for one in ast.walk(node))
    return None if shares else name, loops
