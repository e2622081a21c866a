"""Hosts in namespaces."""

import socket

from pyroute2 import netns

from tests.support import wait_for
from veriproxy.lab.netns import Namespaces
from veriproxy.model.topology import Port


def test_pings_follow_the_switchs_rules_and_nothing_is_left_behind(netdev):
    netdev.add_bridge("vp-s1")
    with Namespaces(netdev) as lab:
        one = lab.add_host(Port("vp-s1", 1), "10.0.0.1", "02:00:00:00:00:01")
        two = lab.add_host(Port("vp-s1", 2), "10.0.0.2", "02:00:00:00:00:02")
        interfaces = netdev.vsctl("list-ifaces", "vp-s1").split()
        assert not one.ping(two)
        netdev.ofctl("add-flow", "vp-s1", "actions=ALL")
        wait_for(lambda: one.ping(two), "a ping")

    assert not {one.namespace, two.namespace} & set(netns.listnetns())
    wait_for(lambda: not set(interfaces) & {name for _, name in socket.if_nameindex()}, "the veths to go")
