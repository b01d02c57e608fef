"""An asyncua server of scalar nodes with string ids, in which every write is checked first."""

import math
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, get_args

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService

from steadyloop.config.schema import Role
from steadyloop.errors import InputError

Path = tuple[str, ...]
Value = float | str

_INTEGER_NAMES = ("SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64")
INTEGERS = frozenset(ua.VariantType[name] for name in _INTEGER_NAMES)
NUMBERS = INTEGERS | {ua.VariantType.Float, ua.VariantType.Double}


@dataclass(frozen=True)
class Writable:
    """`accept` takes a finite value of one of `types` from `role` or above, and gives a status."""

    accept: Callable[[float], int]
    role: Role = "operator"
    types: frozenset[Any] = frozenset([ua.VariantType.Double])


class BaseServer:
    """A node's id is its path from the Objects folder, joined by dots."""

    def __init__(self, name: str, namespace: str, endpoint_key: str, endpoint: str) -> None:
        self._name, self._namespace = name, namespace
        self._endpoint_key, self._endpoint = endpoint_key, endpoint
        self._variables: dict[str, tuple[Any, Any]] = {}
        self._writables: dict[Any, Writable] = {}
        self._published: dict[str, Value | None] = {}
        self._users = _AnonymousUsers()
        self.raw = Server(user_manager=self._users)

    async def init(self, role: Role) -> None:
        """Build the standard address space. Anonymous clients will have the rights of `role`."""
        server, self._users.role = self.raw, role
        await server.init()
        await server.set_application_uri(f"{self._namespace}:server")
        release = version("steadyloop")
        await server.set_build_info(
            "urn:steadyloop", "steadyloop", self._name, release, release, datetime.now(UTC)
        )
        server.set_server_name(self._name)
        server.set_endpoint(self._endpoint)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        server.allow_remote_admin(False)
        server.iserver.attribute_service = _CheckedWrites(server.iserver.aspace, self._write)
        self._index = await server.register_namespace(self._namespace)
        self._objects = {(): server.nodes.objects}

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        try:
            await self.raw.start()
        except OSError as error:
            raise InputError(
                f"{self._endpoint_key}: cannot listen on {self._endpoint}: {error.strerror}; "
                f"choose another with --set {self._endpoint_key}=opc.tcp://HOST:PORT"
            ) from error
        try:
            yield
        finally:
            await self.raw.stop()

    async def add_variable(
        self, path: Path, kind: Any, writable: Writable | None = None, description: str = ""
    ) -> None:
        await self._add(path, kind, ua.ObjectIds.BaseDataVariableType, writable, description)

    async def add_analog(
        self,
        path: Path,
        ends: Sequence[float],
        unit: str,
        description: str = "",
        writable: Writable | None = None,
    ) -> None:
        """A Double with the standard EURange and EngineeringUnits properties."""
        node = await self._add(
            path, ua.VariantType.Double, ua.ObjectIds.AnalogItemType, writable, description
        )
        label = ua.EUInformation(UnitId=-1, DisplayName=ua.LocalizedText(unit))
        for name, value, kind in (
            ("EURange", ua.Range(Low=ends[0], High=ends[1]), ua.ObjectIds.Range),
            ("EngineeringUnits", label, ua.ObjectIds.EUInformation),
        ):
            await node.add_property(
                self._node_id((*path, name)),
                ua.QualifiedName(name, 0),
                value,
                datatype=ua.NodeId(kind),
            )

    async def add_method(self, path: Path, role: Role, call: Callable[[], int]) -> None:
        """A method with no arguments, which `role` or above may call; `call` gives its status."""

        async def handler(_parent: Any, *arguments: Any) -> Any:
            # asyncua does not tell a handler the user, and every client has the anonymous role.
            if not _may(self._users.role, role):
                return ua.StatusCode(ua.StatusCodes.BadUserAccessDenied)
            return ua.StatusCode(ua.StatusCodes.BadTooManyArguments if arguments else call())

        parent = await self._object(path[:-1])
        await parent.add_method(
            self._node_id(path), ua.QualifiedName(path[-1], self._index), handler
        )

    async def publish(self, values: Mapping[str, Value], when: datetime) -> None:
        """Set the nodes with these ids, where they have changed. NaN is published as Bad."""
        for key, value in values.items():
            known = None if isinstance(value, float) and math.isnan(value) else value
            if key in self._published and self._published[key] == known:
                continue
            self._published[key] = known
            node_id, kind = self._variables[key]
            if kind in INTEGERS and known is not None:
                known = int(known)
            elif kind == ua.VariantType.Boolean:
                known = bool(known)
            status = ua.StatusCodes.BadNoData if known is None else ua.StatusCodes.Good
            data = ua.DataValue(
                ua.Variant() if known is None else ua.Variant(known, kind),
                StatusCode=ua.StatusCode(status),
                SourceTimestamp=when,
                ServerTimestamp=when,
            )
            await self.raw.write_attribute_value(node_id, data)

    def _node_id(self, path: Path) -> Any:
        return ua.NodeId(".".join(path), self._index, ua.NodeIdType.String)

    async def _object(self, path: Any) -> Any:
        if path not in self._objects:
            parent = await self._object(path[:-1])
            name = ua.QualifiedName(path[-1], self._index)
            self._objects[path] = await parent.add_object(self._node_id(path), name)
        return self._objects[path]

    async def _add(
        self, path: Path, kind: Any, definition: int, writable: Writable | None, description: str
    ) -> Any:
        access = ua.AccessLevel.CurrentRead.mask | (
            ua.AccessLevel.CurrentWrite.mask if writable else 0
        )
        allowed = writable is not None and _may(self._users.role, writable.role)
        item = ua.AddNodesItem(
            ParentNodeId=(await self._object(path[:-1])).nodeid,
            ReferenceTypeId=ua.NodeId(
                ua.ObjectIds.HasComponent if path[:-1] else ua.ObjectIds.Organizes
            ),
            RequestedNewNodeId=self._node_id(path),
            BrowseName=ua.QualifiedName(path[-1], self._index),
            NodeClass=ua.NodeClass.Variable,
            TypeDefinition=ua.NodeId(definition),
            NodeAttributes=ua.VariableAttributes(
                DisplayName=ua.LocalizedText(path[-1]),
                Description=ua.LocalizedText(description),
                DataType=ua.NodeId(kind.value),
                ValueRank=ua.ValueRank.Scalar,
                AccessLevel=access,
                UserAccessLevel=access if allowed else ua.AccessLevel.CurrentRead.mask,
            ),
        )
        [result] = await self.raw.iserver.isession.add_nodes([item])
        if not result.StatusCode.is_good():
            raise InputError(f"two nodes would have the id {'.'.join(path)!r}; rename a tag")
        node_id = result.AddedNodeId
        waiting = ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData))
        await self.raw.write_attribute_value(node_id, waiting)
        self._variables[node_id.Identifier] = node_id, kind
        if writable:
            self._writables[node_id] = writable
        return self.raw.get_node(node_id)

    async def _write(self, item: Any, user: Any) -> int:
        status = self._refusal(item, user)
        if status is None:
            value = float(item.Value.Value.Value)
            status = self._writables[item.NodeId].accept(value)
            if status == ua.StatusCodes.Good:
                await self.publish({item.NodeId.Identifier: value}, datetime.now(UTC))
        return status

    def _refusal(self, item: Any, user: Any) -> int | None:
        writable, variant = self._writables.get(item.NodeId), item.Value.Value
        if item.NodeId not in self.raw.iserver.aspace:
            name = "BadNodeIdUnknown"
        elif writable is None or item.AttributeId != ua.AttributeIds.Value:
            name = "BadNotWritable"
        elif not _may(user.name, writable.role):
            name = "BadUserAccessDenied"
        elif item.IndexRange or (item.Value.StatusCode and not item.Value.StatusCode.is_good()):
            name = "BadWriteNotSupported"
        elif (
            variant is None
            or variant.VariantType not in writable.types
            or not isinstance(variant.Value, int | float)
        ):
            name = "BadTypeMismatch"
        elif not math.isfinite(variant.Value):
            name = "BadOutOfRange"
        else:
            return None
        return int(getattr(ua.StatusCodes, name))


def _may(role: str | None, needed: Role) -> bool:
    ranks = get_args(Role)
    return role in ranks and ranks.index(role) >= ranks.index(needed)


class _AnonymousUsers:
    """Never grants asyncua's Admin role, which skips every check."""

    role: Role = "none"

    def get_user(self, _server: Any, username: str | None = None, **_credentials: Any) -> Any:
        return None if username or self.role == "none" else User(UserRole.User, name=self.role)


class _CheckedWrites(AttributeService):  # type: ignore[misc]
    """asyncua's own hooks either cannot refuse a write or fail the whole request with it."""

    def __init__(self, address_space: Any, write: Callable[[Any, Any], Any]) -> None:
        super().__init__(address_space)
        self._checked_write = write

    async def write(self, params: Any, user: Any) -> Any:
        if user.role == UserRole.Admin:  # the server itself
            return await super().write(params, user)
        return [
            ua.StatusCode(await self._checked_write(item, user)) for item in params.NodesToWrite
        ]
