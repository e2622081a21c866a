"""Runs a network in a process of its own, until its standard input ends.

    python -m tests.p4.target FOLDER --attach h1=veth0 --attach s3:1=veth2 --serve

It prints one line of JSON when it is ready, with the P4Runtime ports under "ports". Each line of input alters
a switch behind the controller's back, and is answered with "ok":

    {"switch": "s1", "write": ENTRY}      ENTRY is an item of a runtime file's `table_entries`
    {"switch": "s1", "delete": ENTRY}
"""

import argparse
import json
import sys
from contextlib import ExitStack

from tests.p4.target.network import Network
from tests.p4.target.wire import Wire


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--attach", action="append", default=[], metavar="HOST|SWITCH:PORT=INTERFACE")
    parser.add_argument(
        "--serve", action="store_true", help="serve P4Runtime on loopback, with device ids from 0"
    )
    options = parser.parse_args()
    network, interfaces, ports = Network.load(options.folder), {}, {}
    for each in options.attach:
        place, _, interface = each.partition("=")
        switch, _, number = place.partition(":")
        interfaces[(switch, int(number)) if number else place] = interface
    with ExitStack() as stack:
        stack.enter_context(Wire(network, interfaces))
        if options.serve:
            from tests.p4.target.server import Device

            for number, name in enumerate(network.switches):
                ports[name] = stack.enter_context(Device(network, name, number)).port
        print(json.dumps({"ports": ports}), flush=True)
        for line in sys.stdin:
            command = json.loads(line)
            switch = network.switches[command["switch"]]
            with network.lock:
                if "write" in command:
                    switch.write(command["write"])
                else:
                    switch.delete(command["delete"])
            print("ok", flush=True)


main()
