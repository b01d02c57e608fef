import asyncio
import time

import pytest
from asyncua.common.utils import wait_for

from steadyloop.field.deadline import deadline


async def test_an_answer_that_comes_with_the_deadline_is_a_plain_timeout():
    loop = asyncio.get_running_loop()
    answer = loop.create_future()
    loop.call_later(0.001, answer.set_result, "late")
    loop.call_soon(time.sleep, 0.02)  # so that both fall due in one turn of the loop
    with pytest.raises(TimeoutError):
        async with deadline(0.002):
            await wait_for(answer, 10)
