"""A k=4 fat-tree, and NetSheriff's cases on it. Each case has an address and rules of its own.

Edge switch e<pod><n> has hosts at ports 1 and 2. It and a<pod><n> go up by ports 3 and 4, and core switch
c<n><m> has pod p at port p + 1.
"""

from dataclasses import dataclass, field

from veriproxy.verify.fault import FaultKind

PODS, TWO = range(4), range(2)
SWITCHES = [f"{tier}{pod}{n}" for tier in "ea" for pod in PODS for n in TWO] + ["c00", "c01", "c10", "c11"]
HOSTS = [f"e{pod}{n}:{port}" for pod in PODS for n in TWO for port in (1, 2)]
LINKS = [
    *((f"e{pod}{n}:{3 + m}", f"a{pod}{m}:{1 + n}") for pod in PODS for n in TWO for m in TWO),
    *((f"a{pod}{n}:{3 + m}", f"c{n}{m}:{1 + pod}") for pod in PODS for n in TWO for m in TWO),
]
UP = "group_id=1,type=select,bucket=output:3,bucket=output:4"
KINDS = [
    FaultKind.TOTAL_UNEXPECTED_FORWARDING,
    FaultKind.PARTIAL_UNEXPECTED_FORWARDING,
    FaultKind.UNEXPECTED_PARTIAL_DROP,
    FaultKind.UNEXPECTED_TOTAL_DROP,
    FaultKind.SUBOPTIMAL_ROUTING,
]


@dataclass
class Case:
    """`routes` has each switch's actions. `culprit` is to do `wrong` instead."""

    kind: FaultKind
    entry: str
    routes: dict[str, str] = field(default_factory=dict)
    culprit: str = ""
    wrong: str = ""


def _down(pod, edge, rewrite=""):
    return {f"a{pod}{n}": f"{rewrite}output:{1 + edge}" for n in TWO} | {f"e{pod}{edge}": "output:1"}


def multipath(kind, random):
    """Between two pods, by any of four paths. The fault is at one of the two switches that choose."""
    (home, away), edge, middle = random.sample(PODS, 2), random.choice(TWO), random.choice(TWO)
    first, neighbour = f"e{home}{edge}", f"e{home}{1 - edge}"
    case = Case(kind, f"{first}:1", culprit=random.choice([first, f"a{home}{middle}"]))
    case.routes = dict.fromkeys((first, f"a{home}0", f"a{home}1"), "group:1")
    case.routes |= dict.fromkeys(SWITCHES[-4:], f"dec_ttl,output:{1 + away}") | _down(
        away, random.choice(TWO)
    )
    if kind is FaultKind.TOTAL_UNEXPECTED_FORWARDING:
        case.routes[case.culprit], case.wrong = "drop", "group:1"
    elif kind is FaultKind.PARTIAL_UNEXPECTED_FORWARDING:
        case.wrong = "output:3,output:4"
    elif kind is FaultKind.UNEXPECTED_TOTAL_DROP:
        case.wrong = "drop"
    elif kind is FaultKind.UNEXPECTED_PARTIAL_DROP:  # a monitor gets a copy
        case.culprit, case.wrong = f"a{home}{middle}", random.choice(["group:1", f"output:{2 - edge}"])
        case.routes |= {case.culprit: f"output:{2 - edge},group:1", neighbour: "output:2"}
    else:
        case.culprit, case.wrong = f"a{home}{middle}", f"output:{2 - edge}"
        case.routes[neighbour] = f"output:{4 - middle}"
    return case


def replication(kind, random):
    """A core switch copies to servers in two pods, each of which gives its copy the server's address."""
    (home, one, two, spare), middle, core = random.sample(PODS, 4), random.choice(TWO), random.choice(TWO)
    first, copier = f"e{home}{random.choice(TWO)}", f"c{middle}{core}"
    case = Case(kind, f"{first}:2", culprit=copier)
    case.routes = {first: f"output:{3 + middle}", f"a{home}{middle}": f"output:{3 + core}"}
    case.routes |= {copier: f"output:{1 + one},output:{1 + two}", f"c{middle}{1 - core}": f"output:{1 + two}"}
    for pod in one, two:
        case.routes |= _down(pod, 0, f"mod_nw_dst:10.{pod}.0.2,mod_dl_dst:02:00:00:00:0{pod}:02,")
    if kind is FaultKind.TOTAL_UNEXPECTED_FORWARDING:
        case.routes[copier], case.wrong = "drop", case.routes[copier]
    elif kind is FaultKind.PARTIAL_UNEXPECTED_FORWARDING:
        case.wrong = f"{case.routes[copier]},output:{1 + spare}"
    elif kind is FaultKind.UNEXPECTED_PARTIAL_DROP:
        case.wrong = f"output:{1 + one}"
    elif kind is FaultKind.UNEXPECTED_TOTAL_DROP:
        case.wrong = "drop"
    else:
        case.wrong = f"output:{1 + one},output:{1 + spare}"
        case.routes[f"a{spare}{middle}"] = f"output:{4 - core}"
    return case
