"""A time limit that is safe around asyncua's requests."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


@asynccontextmanager
async def deadline(seconds: float) -> AsyncIterator[None]:
    """Raise TimeoutError after `seconds`.

    If an answer arrives just as the time runs out, asyncua raises a subclass of CancelledError.
    Python 3.11's own timeout lets that through, and it would end the scan.
    """
    async with asyncio.timeout(seconds):
        try:
            yield
        except asyncio.CancelledError as error:
            raise asyncio.CancelledError from error
