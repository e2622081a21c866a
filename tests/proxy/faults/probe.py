"""`veriproxy run`, which also tells its model, as JSON, to whoever connects to a unix socket.

Run as `python probe.py SOCKET ARGUMENT...`. Looking doesn't make the proxy read a switch.
"""

import asyncio
import json
import sys

from veriproxy.cli import main
from veriproxy.proxy.server import Proxy


def describe(network):
    verifier = network.verifier
    return {
        name: {
            "rules": [str(rule) for rule in verifier.rules(name)],
            "groups": [str(group) for group in verifier.groups(name)],
            "uncertain": name in network.doubted,
        }
        for name in verifier.switches
    }


async def start_and_tell(proxy, start=Proxy.start):
    async def tell(reader, writer):
        writer.write(json.dumps(await proxy.ask(lambda: describe(proxy.network))).encode())
        writer.close()

    proxy.probe = await asyncio.start_unix_server(tell, sys.argv[1])
    await start(proxy)


if __name__ == "__main__":
    Proxy.start = start_and_tell
    main(sys.argv[2:])
