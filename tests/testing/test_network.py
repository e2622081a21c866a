"""The test kit: when each assertion passes, and what it says when it fails."""

import subprocess
import sys
from textwrap import dedent

import pytest

from veriproxy import InputError, Violation, invariant
from veriproxy.testing import Network

LINE = {"links": [("s1:2", "s2:1")], "hosts": {"h1": "s1:1", "h2": "s2:2"}}
FLOWS = """
    s1 priority=1,ip,actions=output:2  # towards h2

    s2 priority=1,udp,actions=output:2
"""
TELNET = "s2 tcp,tp_dst=23,actions=output:2"


@invariant(match="tcp")
def no_tcp(graph):
    for path in graph.routes():
        yield Violation(f"TCP gets to {path.exit}", path)


@invariant(match="tcp")
def faulty(graph):
    for _ in graph.routes():
        raise KeyError("oops")


@pytest.fixture
def network():
    return Network(no_tcp, FLOWS, **LINE)


def failure(assertion, *arguments, **expectations):
    with pytest.raises(AssertionError) as caught:
        assertion(*arguments, **expectations)
    return str(caught.value)


def test_an_allowed_change_is_kept_and_a_blocked_one_is_not(network):
    network.assert_never_reaches("h1", "h2", "icmp")
    network.assert_allows("s2 icmp,actions=output:2")
    network.assert_reaches("h1", "h2", "icmp")
    finding = network.assert_blocks(TELNET, message="to s2:2", packets="tcp,tp_dst=23", path=["s1", "s2"])
    network.assert_never_reaches("h1", "h2", str(finding.example))
    network.assert_holds()


def test_the_lines_of_a_change_are_judged_together(network):
    network.assert_allows(f"{TELNET}\ns1 tcp,actions=drop")


def test_a_violation_that_should_not_stand_is_shown_with_its_path(network):
    network.apply(TELNET)
    network.assert_violated(packets="tcp,tp_dst=23")
    text = failure(network.assert_holds)
    assert text.startswith("no_tcp should hold, but:\n\nVIOLATION  no_tcp")
    assert "  why      TCP gets to s2:2\n  packets  tcp,tp_dst=23\n" in text
    assert "  1. s1  in 1  out 2   priority=1,ip\n  2. s2  in 1  out 2   tcp,tp_dst=23" in text


def test_a_change_that_should_be_allowed_is_marked_in_the_path(network):
    text = failure(network.assert_allows, TELNET)
    assert text.startswith('no_tcp should allow "s2 add tcp,tp_dst=23 actions=output:2", but:')
    assert text.endswith("  2. s2  in 1  out 2   tcp,tp_dst=23   (this change)")


def test_a_change_that_should_be_blocked_shows_where_its_packets_go(network):
    text = failure(network.assert_blocks, "s2 icmp,actions=output:2")
    heading, longest, *_ = text.split("\n\n")
    assert heading == (
        'no_tcp should block "s2 add icmp actions=output:2", but finds nothing new. '
        "The longest paths of the affected packets:"
    )
    assert longest.startswith("EXIT  at s2:2\n  example  icmp")
    assert longest.endswith("  1. s1  in 1  out 2   priority=1,ip\n  2. s2  in 1  out 2   icmp")
    assert failure(network.assert_blocks, "s2 udp,actions=output:2").endswith("No packet is affected.")


def test_a_violation_that_is_missing_shows_the_longest_paths(network):
    heading, longest, *_ = failure(network.assert_violated).split("\n\n")
    assert heading == "no_tcp should be violated, but it holds. The longest paths of all packets:"
    assert longest.endswith("  2. s2  in 1  out 2   priority=1,udp")


@pytest.mark.parametrize(
    ("expectation", "words"),
    [
        ({"message": "UDP"}, 'with "UDP" in the message'),
        ({"packets": "tcp"}, "for exactly tcp"),
        ({"path": ["s2", "s1"]}, "on the path s2, s1"),
    ],
)
def test_another_violation_than_the_expected_one_fails(network, expectation, words):
    text = failure(network.assert_blocks, TELNET, **expectation)
    assert f'output:2" {words}, but:\n\nVIOLATION  no_tcp' in text


def test_a_packet_that_goes_astray_is_traced(network):
    lost = failure(network.assert_reaches, "h1", "h2", "icmp")
    assert lost.startswith("icmp from h1 should reach h2, but:\n\nBLACKHOLE  at s2")
    assert lost.endswith("  2. s2  in 1  out -   (no rule)")
    arrived = failure(network.assert_never_reaches, "h1", "s2", "udp")
    assert arrived.startswith("udp from h1 should never reach s2, but:\n\nEXIT  at s2:2")


def test_what_is_uncertain_is_neither_a_pass_nor_a_violation(network):
    unknown = "s2 tcp,actions=group:7"
    assert "UNCERTAIN" in failure(network.assert_allows, unknown)
    assert "for certain, but:\n\nUNCERTAIN" in failure(network.assert_blocks, unknown)
    network.apply(unknown)
    network.assert_uncertain(packets="tcp")
    assert "UNCERTAIN" in failure(network.assert_holds)
    assert "UNCERTAIN" in failure(network.assert_violated)
    assert "UNKNOWN" in failure(network.assert_reaches, "h1", "h2", "tcp")
    assert "UNKNOWN" in failure(network.assert_never_reaches, "h1", "h2", "tcp")


@pytest.mark.parametrize("method", ["apply", "assert_allows", "assert_blocks"])
def test_an_invariant_that_raises_fails_with_its_traceback(method):
    text = failure(getattr(Network(faulty, FLOWS, **LINE), method), TELNET)
    assert text.startswith("faulty is undecided: the invariant raised KeyError\nTraceback")
    assert 'raise KeyError("oops")' in text


def test_an_invariant_that_raises_on_the_first_flows_fails_at_once():
    assert "KeyError: 'oops'" in failure(Network, faulty, FLOWS + TELNET, **LINE)


def test_flows_alone_make_a_network_that_packets_can_enter():
    Network(no_tcp, "s1 in_port=3,actions=output:4").assert_violated(message="s1:4")
    Network(no_tcp, "s1 actions=in_port").assert_violated(message="s1:1")


def test_a_shipped_invariant_that_settles_is_judged_at_once():
    Network("blackhole", **LINE).assert_blocks("s1 ip,actions=output:2", path=["s1", "s2"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"flows": "\n s1 ip,actions=drop\n s11 ip,actions=drop"}, 'line 2: no switch is named "s11" .*"s1"'),
        ({"flows": "s1 ip,actions=outptu:2"}, "line 1: .*outptu"),
        ({"options": {"mach": "ip"}}, 'no option "mach" .*"match"'),
        ({"invariant": lambda graph: None}, "is not marked with @invariant"),
        ({"links": (), "hosts": None}, "needs flows, links or hosts"),
    ],
)
def test_a_mistake_in_the_test_is_an_input_error(arguments, message):
    with pytest.raises(InputError, match=message):
        Network(**{"invariant": no_tcp, **LINE, **arguments})


def test_an_empty_change_is_refused(network):
    with pytest.raises(InputError, match="no change"):
        network.assert_allows("# nothing")


def test_pytest_finds_the_fixture_and_shows_the_path_without_the_kits_code(tmp_path):
    (tmp_path / "test_mine.py").write_text(
        dedent("""
        def test_ring(veriproxy_network):
            veriproxy_network("loop", "s1 ip,actions=output:1", links=[("s1:1", "s1:2")]).assert_holds()
        """)
    )
    done = subprocess.run([sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True, text=True)
    assert "AssertionError: loop should hold, but:" in done.stdout
    assert "1. s1  in 2  out 1   ip" in done.stdout
    assert "network.py" not in done.stdout
