"""Drawings, as Graphviz itself reads them."""

import json
import shutil
import subprocess

from tests.report.examples import HOSTILE, LOOP, hop, outcome
from tests.support import unavailable
from veriproxy.report.dot import format_dot


def drawn(*outcomes):
    """The lines of text in each node, and the edges as pairs of their nodes' first lines."""
    if not shutil.which("dot"):
        unavailable("Graphviz is not installed")
    done = subprocess.run(["dot", "-Tjson"], input=format_dot(outcomes), capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    graph = json.loads(done.stdout)
    nodes = [
        [op["text"] for op in node.get("_ldraw_", []) if "text" in op] or ["."] for node in graph["objects"]
    ]
    return nodes, sorted((nodes[edge["tail"]][0], nodes[edge["head"]][0]) for edge in graph["edges"])


def test_copies_share_a_box_until_their_ways_part():
    flood = "priority=1,actions=FLOOD"
    nodes, edges = drawn(
        outcome("exit", 4, hop("s1", 1, 4, flood)),
        outcome("blackhole", None, hop("s1", 1, 2, flood), hop("s2", 3, None)),
    )
    assert nodes.count(["s1", "priority=1 actions=FLOOD"]) == 1
    assert edges == [(".", "s1"), ("s1", "exit at s1:4"), ("s1", "s2"), ("s2", "blackhole at s2")]


def test_a_loop_is_an_edge_back_to_the_repeated_visit():
    _, edges = drawn(outcome("loop", None, hop("s0", 1, 2), *LOOP.path, back_at=1))
    assert edges == [(".", "s0"), ("s0", "s3"), ("s1", "s2"), ("s2", "s3"), ("s3", "s1")]


def test_a_name_stays_text():
    nodes, _ = drawn(outcome("drop", None, hop(r"\N &lt; " + HOSTILE, 1, None)))
    assert len(nodes) == 3
    assert nodes[1] == [r'\N &lt; a\x1b[2J\nBLOCKED\r\x9b\u202e"' + "\\"]
