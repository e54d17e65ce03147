"""A Dask scheduler, or a worker of the scheduler at the given address, on loopback only."""

import asyncio
import sys

HOST = "127.0.0.1"


def stay_on_loopback(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and arguments[1][0] != HOST:
        raise PermissionError(f"a test may not use {arguments[1]}")


async def serve(address=None):
    from distributed import Scheduler, Worker

    local = {"host": HOST, "port": 0, "dashboard": False, "dashboard_address": f"{HOST}:0"}
    node = Scheduler(**local) if address is None else Worker(address, nthreads=1, **local)
    async with node:
        print(node.address, flush=True)
        # The pipe closes when the tests end, however they end.
        await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    sys.addaudithook(stay_on_loopback)
    asyncio.run(serve(*sys.argv[1:]))
