"""When one socket is read."""

import asyncio
from unittest.mock import Mock

import pytest

from veriproxy.openflow.commands import Side
from veriproxy.proxy.connection import End


@pytest.mark.parametrize("room", [True, False])
def test_after_a_large_read_the_other_sockets_go_first_and_back_pressure_still_holds(room):
    async def play():
        transport, connection = Mock(), Mock()
        transport.is_closing.return_value = False
        connection.lane_from.return_value = (lambda data, _: data), None
        end = End(Side.CONTROLLER, lambda _: None)
        end.connection_made(transport)
        end.join(connection)
        end.data_received(bytes(100))
        assert transport.pause_reading.call_count == 0
        end.data_received(bytes(250_000))
        end.set_reading(room)
        assert (transport.pause_reading.call_count, transport.resume_reading.call_count) == (1, 0)
        await asyncio.sleep(0)
        assert transport.resume_reading.call_count == room

    asyncio.run(play())
