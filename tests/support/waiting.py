"""Bounded waits for things that happen in real time."""

import asyncio
import contextlib

PATIENCE_S = 90  # A loaded machine is slow; a test that passes never waits this long.


async def until(condition, timeout_s=PATIENCE_S):
    async with asyncio.timeout(timeout_s):
        while not (value := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    return value


@contextlib.asynccontextmanager
async def running(*coroutines):
    """Run them in the background, and raise at the end if one failed."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(outcome, Exception):
                raise outcome


async def http_get(port, path):
    """The status and text of a page on loopback."""
    import aiohttp

    async with aiohttp.ClientSession() as session, session.get(f"http://127.0.0.1:{port}{path}") as response:
        return response.status, await response.text()
