"""Looks at each of a unit's nodes on the plant's server, and writes nothing."""

import math
from typing import Any, NamedTuple

from asyncua import Client, ua

from steadyloop.config.node_address import NodeAddress
from steadyloop.config.spec import UnitSpec
from steadyloop.field.encoding import decode, is_whole, numeric_type
from steadyloop.field.session import Mismatch, resolve, written_nodes

_ATTRIBUTES = (ua.AttributeIds.DataType, ua.AttributeIds.UserAccessLevel, ua.AttributeIds.Value)


class NodeReport(NamedTuple):
    """A `problem` stops control; a `doubt` may be only how the plant stands now."""

    tag: str
    found: str = ""
    problem: str | None = None
    doubt: str | None = None


async def survey(client: Client, spec: UnitSpec) -> list[NodeReport]:
    namespaces, writes = await client.get_namespace_array(), written_nodes(spec)
    nodes = [(tag, a, False) for tag, a in spec.readings.items() if writes.get(tag) != a]
    nodes += [(tag, address, True) for tag, address in writes.items()]
    reports = []
    for tag, address, written in nodes:
        try:
            node = client.get_node(resolve(tag, address, namespaces))
        except Mismatch as error:
            reports.append(NodeReport(tag, problem=str(error).removeprefix(f"{tag}: ")))
            continue
        reports.append(
            _judge(spec, tag, address, written, *await node.read_attributes(_ATTRIBUTES))
        )
    return reports


def _judge(
    spec: UnitSpec, tag: str, address: NodeAddress, written: bool, kind: Any, access: Any, data: Any
) -> NodeReport:
    if not kind.StatusCode.is_good():
        return NodeReport(tag, problem=f"the plant answers {kind.StatusCode.name} for {address}")
    number, value, rights = (
        numeric_type(kind.Value.Value, data),
        decode(data),
        access.Value.Value or 0,
    )
    if number is None or data.Value.is_array:
        return NodeReport(tag, problem=f"{address} does not hold one number")
    for needed, level, word in (
        (True, ua.AccessLevel.CurrentRead, "read"),
        (written, ua.AccessLevel.CurrentWrite, "written"),
    ):
        if needed and not rights & level.mask:
            return NodeReport(tag, problem=f"{address} may not be {word} by this user")
    move = spec.inputs[tag].max_move if written and tag in spec.inputs else None
    if move and move < 1 and is_whole(number):
        return NodeReport(tag, problem=f"it holds whole numbers, so max_move = {move:g} stops it")
    found, entry = f"{number.name}, {'writable' if written else 'readable'}", spec.tags.get(tag)
    if math.isnan(value):
        return NodeReport(tag, found, doubt=f"it has no good value ({data.StatusCode.name})")
    if entry and not entry.range[0] <= value <= entry.range[1]:
        return NodeReport(tag, found, doubt=f"it reads {value:g}, outside its range")
    return NodeReport(tag, f"{found}, reads {value:.5g}")
