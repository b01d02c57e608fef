"""What a unit needs of the plant's server: each node that it reads or writes, and in what form."""

from typing import NamedTuple

from steadyloop.config.node_address import NodeAddress
from steadyloop.config.scale import Scale
from steadyloop.config.spec import UnitSpec, cascade_key

HEARTBEAT = "Heartbeat"


class Need(NamedTuple):
    """`key` is the value's name in a scan. `mode` is a loop's mode in cascade, if it shows one."""

    key: str
    address: NodeAddress
    read: bool = True
    written: bool = False
    scale: Scale | None = None
    max_move: float | None = None
    mode: float | str | None = None


def needs(spec: UnitSpec) -> list[Need]:
    """An input with a read-back of its own appears twice."""
    readings, writes = spec.readings, written_nodes(spec)
    modes = {cascade_key(tag): mv.cascade_value for tag, mv in spec.inputs.items()}
    scales = {tag: entry.scale for tag, entry in spec.tags.items()}
    scales |= {tag: mv.readback_scale for tag, mv in spec.inputs.items()}
    found = [
        Need(key, address, scale=scales.get(key), mode=modes.get(key))
        for key, address in readings.items()
        if key not in writes or spec.inputs[key].readback
    ]
    for key, address in writes.items():
        if mv := spec.inputs.get(key):
            found.append(Need(key, address, not mv.readback, True, mv.scale, mv.max_move))
        else:
            found.append(Need(key, address, spec.config.plant.watch_heartbeat, True))
    return found


def written_nodes(spec: UnitSpec) -> dict[str, NodeAddress]:
    if spec.config.only_monitors:
        return {}
    writes = {tag: spec.node_of(tag) for tag in spec.inputs}
    if spec.config.plant.use_heartbeat:
        # First in the batch, so that a tripped watchdog lets the inputs after it through.
        return {HEARTBEAT: spec.address(spec.config.plant.heartbeat, HEARTBEAT), **writes}
    return writes
