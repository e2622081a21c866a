"""The running proxy: sockets and timers, on asyncio with uvloop."""
