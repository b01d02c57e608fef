"""One session with the plant's server: resolved nodes, batched reads and batched writes."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Self

from asyncua import Client, ua

from steadyloop.config.node_address import NodeAddress
from steadyloop.config.spec import UnitSpec
from steadyloop.field.encoding import decode, encode, is_whole, next_beat, numeric_type
from steadyloop.scan.types import Demand

HEARTBEAT = "Heartbeat"

_LIMITS = (
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
)


class Mismatch(Exception):
    """The server answers, but does not have what unit.toml says it has."""


class Session:
    """Valid for one connection: namespace indices and types may differ on the next."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._reads: dict[str, Any] = {}
        self._writes: dict[str, tuple[Any, Any]] = {}
        self._read_limit = self._write_limit = 0
        self._beat = 0

    @classmethod
    async def open(cls, client: Client, spec: UnitSpec) -> Self:
        """Look up every node of the unit on a connected `client`."""
        self = cls(client)
        namespaces = await client.get_namespace_array()
        limits = await self._read([ua.NodeId(limit) for limit in _LIMITS])
        self._read_limit, self._write_limit = (int(n) if n > 0 else 0 for n in map(decode, limits))

        reads, writes = spec.readings, written_nodes(spec)
        wanted = [*reads.items(), *writes.items()]
        nodes = [resolve(tag, address, namespaces) for tag, address in wanted]
        types = await self._read(nodes, ua.AttributeIds.DataType)
        values = await self._read(nodes)
        for i, (tag, address) in enumerate(wanted):
            if not types[i].StatusCode.is_good():
                raise Mismatch(f"{tag}: the plant answers {types[i].StatusCode.name} for {address}")
            if i < len(reads):
                self._reads[tag] = nodes[i]
                continue
            kind = numeric_type(types[i].Value.Value, values[i])
            if kind is None:
                raise Mismatch(f"{tag}: {address} does not hold a number")
            move = spec.inputs[tag].max_move if tag in spec.inputs else None
            if move and move < 1 and is_whole(kind):
                raise Mismatch(
                    f"{tag}: {address} holds whole numbers, so max_move = {move:g} stops it"
                )
            self._writes[tag] = nodes[i], kind
            if tag == HEARTBEAT and math.isfinite(beat := decode(values[i])):
                self._beat = int(beat)
        return self

    async def read(self) -> dict[str, float]:
        results = await self._read([*self._reads.values()])
        return dict(zip(self._reads, map(decode, results), strict=True))

    async def write(self, demands: Mapping[str, Demand]) -> list[str]:
        """Write the demands and the heartbeat. Returns each refusal, as "tag (status)"."""
        if HEARTBEAT in self._writes:
            self._beat = next_beat(self._beat, self._writes[HEARTBEAT][1])
            demands = {**demands, HEARTBEAT: Demand(*[float(self._beat)] * 3)}
        writes = {tag: target for tag, target in self._writes.items() if tag in demands}
        if not writes:
            return []
        items = [
            ua.WriteValue(
                NodeId=node, AttributeId=ua.AttributeIds.Value, Value=encode(demands[tag], kind)
            )
            for tag, (node, kind) in writes.items()
        ]
        statuses = await _in_batches(
            items,
            self._write_limit,
            lambda batch: self._client.uaclient.write(ua.WriteParameters(NodesToWrite=batch)),
        )
        results = zip(writes, statuses, strict=True)
        return [f"{tag} ({status.name})" for tag, status in results if not status.is_good()]

    async def _read(self, nodes: list[Any], attribute: int = ua.AttributeIds.Value) -> list[Any]:
        return await _in_batches(
            nodes,
            self._read_limit,
            lambda batch: self._client.uaclient.read_attributes(batch, attribute),
        )


async def _in_batches(
    items: list[Any], limit: int, request: Callable[[list[Any]], Awaitable[list[Any]]]
) -> list[Any]:
    """One request, or as few as the server's limit allows; asyncua does not split them."""
    if not limit or len(items) <= limit:
        return await request(items)
    batches = [items[i : i + limit] for i in range(0, len(items), limit)]
    return [result for part in await asyncio.gather(*map(request, batches)) for result in part]


def written_nodes(spec: UnitSpec) -> dict[str, NodeAddress]:
    writes = {tag: spec.address(mv.node, tag) for tag, mv in spec.inputs.items()}
    if spec.config.plant.use_heartbeat:
        # First in the batch, so that a tripped watchdog lets the inputs after it through.
        return {HEARTBEAT: spec.address(spec.config.plant.heartbeat, HEARTBEAT), **writes}
    return writes


def resolve(tag: str, address: NodeAddress, namespaces: list[str]) -> Any:
    # asyncua parses nsu= but then ignores it, and would read the node of namespace 0.
    if isinstance(address.namespace, int):
        return ua.NodeId(address.identifier, address.namespace)
    if address.namespace not in namespaces:
        raise Mismatch(
            f"{tag}: the plant has no namespace {address.namespace}; it has {', '.join(namespaces)}"
        )
    return ua.NodeId(address.identifier, namespaces.index(address.namespace))
