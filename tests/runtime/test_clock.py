import pytest

from steadyloop.runtime.channel import Channel
from steadyloop.runtime.clock import ScanClock


class Time:
    def __init__(self):
        self.now, self.oversleep = 100.0, 0.0

    async def sleep(self, seconds):
        self.now += seconds + self.oversleep


@pytest.fixture
def time():
    return Time()


@pytest.fixture
def clock(time):
    return ScanClock(1.0, lambda: time.now, time.sleep)


@pytest.mark.parametrize("oversleep", [0.01, -0.001])
async def test_deadlines_do_not_drift(time, clock, oversleep):
    await clock.tick()
    time.oversleep = oversleep
    for k in range(1, 1000):
        time.now += 0.3
        assert await clock.tick() == pytest.approx((100 + k, max(oversleep, 0), 0))


async def test_ticks_missed_in_a_long_scan_are_counted_and_skipped(time, clock):
    await clock.tick()
    time.now += 3.7
    assert await clock.tick() == (104, 0, 3)
    assert await clock.tick() == (105, 0, 0)


async def test_ticks_missed_while_asleep_are_counted_and_skipped(time, clock):
    await clock.tick()
    time.oversleep = 5.25
    assert await clock.tick() == (106, 0.25, 5)


def test_a_full_channel_refuses_instead_of_waiting_and_keeps_its_order():
    channel = Channel()
    sent = next(n for n in range(100_000) if not channel.send((n, "x" * 2000)))
    assert [n for n, _ in channel.receive()] == list(range(sent))
    assert channel.send("room again")
