import math

import pytest
from asyncua import ua

from steadyloop.field.encoding import decode, encode, next_beat
from steadyloop.scan.types import Demand

TYPES = ua.VariantType


@pytest.mark.parametrize(
    ("demand", "kind", "sent"),
    [
        (Demand(2.6, 0, 10), TYPES.Int16, 3),
        (Demand(5.6, 0, 5.6), TYPES.Int16, 5),
        (Demand(300.0, 0, 400), TYPES.Byte, 255),
        (Demand(0.8, 0, 1), TYPES.Boolean, True),
    ],
)
def test_rounding_keeps_the_limits(demand, kind, sent):
    assert encode(demand, kind).Value == ua.Variant(sent, kind)


def test_single_precision_rounds_towards_the_inside():
    assert 0.0999999 < encode(Demand(0.1, 0, 0.1), TYPES.Float).Value.Value <= 0.1


@pytest.mark.parametrize(
    "data",
    [
        ua.DataValue(1.0, ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)),
        ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadSensorFailure)),
        ua.DataValue("1.0"),
        ua.DataValue([1.0, 2.0]),
    ],
)
def test_only_one_number_of_good_quality_is_a_reading(data):
    assert math.isnan(decode(data))


def test_the_heartbeat_wraps_within_its_type():
    assert [next_beat(beat, TYPES.Boolean) for beat in (0, 1)] == [1, 0]
    assert [next_beat(beat, TYPES.Int16) for beat in (-5, 7, 32767)] == [0, 8, 0]
