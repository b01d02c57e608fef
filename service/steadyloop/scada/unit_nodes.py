"""One unit's nodes: builds them, and keeps them current."""

import math
from collections.abc import Collection, Iterable
from datetime import UTC, datetime
from enum import IntEnum
from functools import partial

from asyncua import ua

from steadyloop.config.spec import UnitSpec
from steadyloop.control.self_tuner import TunerState
from steadyloop.scada.base import INTEGERS, BaseServer, Value
from steadyloop.scada.operator_writes import OperatorWrites
from steadyloop.scada.session import Method, Session, Writable
from steadyloop.scan.heading import Binding
from steadyloop.scan.readout import readout, substituted_keys, target_readout
from steadyloop.scan.settings import FROZEN, REQUESTED_MODE, Setting
from steadyloop.scan.snapshot import Snapshot
from steadyloop.scan.types import Mode, Status

NAMESPACE = "urn:steadyloop"

_TYPES = ua.VariantType


class UnitNodes:
    def __init__(
        self, server: BaseServer, spec: UnitSpec, faults: tuple[str, ...], writes: OperatorWrites
    ) -> None:
        self._server, self._spec, self._faults, self._writes = server, spec, faults, writes
        self._name = spec.config.name
        writes.show = lambda: self._publish({}, datetime.now(UTC))

    async def build(self) -> None:
        server, name = self._server, self._name
        await server.add_variable((name, "Mode", "Actual"), _TYPES.Int32, description=_legend(Mode))
        await server.add_variable((name, "Mode", "Reason"), _TYPES.String)
        for tag, group in self._spec.groups.items():
            entry = self._spec.tags[tag]
            for leaf in _analog_leaves(group):
                await server.add_analog(
                    (name, group, tag, leaf), entry.range, entry.unit, entry.description
                )
            await server.add_variable(
                (name, group, tag, "Status"), _TYPES.Int32, description=_legend(Status)
            )
            await self._add_method(group, tag, "Accept")
        for setting in self._writes.settings.table.values():
            await self._add_setting(setting)
        await self._add_targets()
        for tag in self._spec.config.controlled if self._spec.robust_to else ():
            entry = self._spec.tags[tag]
            for leaf in ("LowMargin", "HighMargin"):
                await server.add_analog((name, "CV", tag, leaf), (0.0, entry.span), entry.unit)
        await self._add_diagnosis()
        await self._add_adaptation()
        for leaf in ("Count", "Overruns"):
            await server.add_variable((name, "Timing", leaf), _TYPES.UInt32)
        for leaf in ("Duration", "Lateness"):
            await server.add_variable((name, "Timing", leaf), _TYPES.Double, description="seconds")
        await server.add_variable((name, "Plant", "Connected"), _TYPES.Boolean)

        values: dict[str, Value] = {
            f"Timing.{leaf}": 0.0 for leaf in ("Count", "Overruns", "Duration", "Lateness")
        }
        for fault in self._faults:
            values |= {f"Faults.{fault}.{leaf}": False for leaf in ("Active", "Accommodated")}
            values[f"Faults.{fault}.Magnitude"] = 0.0
        await self._publish(values, datetime.now(UTC))
        await self.show_stopped("starting")

    async def show(self, snapshot: Snapshot) -> None:
        outputs, totals = snapshot.outputs, snapshot.totals
        self._writes.follow(snapshot)
        values = readout(self._spec, outputs) | target_readout(self._spec, outputs)
        values |= {
            "Plant.Connected": snapshot.connected,
            "Timing.Count": totals.scans % 2**32,
            "Timing.Overruns": totals.overruns % 2**32,
            "Timing.Duration": totals.duration.latest,
            "Timing.Lateness": totals.lateness.latest,
        }
        when = datetime.fromtimestamp(snapshot.unix_time, UTC)
        await self._publish(values, when, substituted_keys(self._spec, outputs))

    async def show_stopped(self, reason: str) -> None:
        """No scan is running, so no reading may look current."""
        values: dict[str, Value] = {
            "Mode.Actual": Mode.SHED,
            "Mode.Reason": reason,
            "Plant.Connected": False,
            "SteadyState.Found": False,
            "SteadyState.Reason": reason,
        }
        for tag, group in self._spec.groups.items():
            values |= {f"{group}.{tag}.{leaf}": math.nan for leaf in _analog_leaves(group)}
            if group in ("CV", "MV"):
                values[f"{group}.{tag}.BindingLimit"] = Binding.NONE
                values[f"{group}.{tag}.ShadowPrice"] = math.nan
            if group == "CV":
                values[f"CV.{tag}.GivenUp"] = math.nan
        values |= {f"CV.{tag}.WorkingSetpoint": math.nan for tag in self._spec.setpoints}
        await self._publish(values, datetime.now(UTC))

    async def _publish(
        self, values: dict[str, Value], when: datetime, uncertain: Collection[str] = ()
    ) -> None:
        named = {
            f"{self._name}.{key}": v
            for key, v in {**values, **self._writes.settings.values}.items()
        }
        await self._server.publish(named, when, [f"{self._name}.{key}" for key in uncertain])

    async def _add_targets(self) -> None:
        server, name, spec = self._server, self._name, self._spec
        await server.add_variable((name, "SteadyState", "Found"), _TYPES.Boolean)
        await server.add_variable((name, "SteadyState", "Reason"), _TYPES.String)
        for tag in (*spec.config.controlled, *spec.inputs):
            path, entry = (name, spec.groups[tag], tag), spec.tags[tag]
            legend = _legend(Binding)
            await server.add_variable((*path, "BindingLimit"), _TYPES.Int32, description=legend)
            await server.add_variable((*path, "ShadowPrice"), _TYPES.Double)
            if tag in spec.config.controlled:
                await server.add_analog((*path, "GivenUp"), (0.0, entry.span), entry.unit)
            if tag in spec.setpoints:
                await server.add_analog((*path, "WorkingSetpoint"), entry.range, entry.unit)

    async def _add_diagnosis(self) -> None:
        server, name, bank = self._server, self._name, self._spec.config.diagnosis.bank
        await server.add_variable((name, "Diagnosis", "Verdict"), _TYPES.String)
        for test in ("Energy", "Mean") if bank else ():
            for leaf in ("Statistic", "Threshold"):
                await server.add_variable((name, "Diagnosis", test, leaf), _TYPES.Double)
        for fault in self._faults:
            for leaf in ("Active", "Suspected", "Accommodated"):
                await server.add_variable((name, "Faults", fault, leaf), _TYPES.Boolean)
            for leaf in ("Magnitude", "Statistic", "Threshold", "Age"):
                await server.add_variable((name, "Faults", fault, leaf), _TYPES.Double)
            for method in ("Clear", "Approve"):
                await self._add_method("Faults", fault, method)
        if bank:
            await self._add_method("Diagnosis", "Relearn")

    async def _add_adaptation(self) -> None:
        server, name, config = self._server, self._name, self._spec.config
        if classifier := config.classifier:
            path = (name, "Classifier", classifier.parameter)
            await server.add_variable((*path, "Level"), _TYPES.Double)
            await server.add_variable((*path, "Holding"), _TYPES.Boolean)
            for i, level in enumerate(classifier.levels, 1):
                await server.add_variable(
                    (*path, f"Probability{i}"), _TYPES.Double, description=f"Level {level:g}"
                )
        if config.self_tuning:
            await server.add_variable(
                (name, "SelfTuning", "State"), _TYPES.Int32, description=_legend(TunerState)
            )

    async def _add_setting(self, setting: Setting) -> None:
        path, accept = (self._name, *setting.path), partial(self._writes.set, setting.key)
        if setting.key == REQUESTED_MODE:
            legend = _legend([mode for mode in Mode if mode <= setting.high])
            await self._server.add_variable(
                path, _TYPES.Int32, Writable(accept, setting.role, INTEGERS), legend
            )
        elif setting.key == FROZEN:
            switch = Writable(accept, setting.role, frozenset([_TYPES.Boolean]))
            await self._server.add_variable(path, _TYPES.Boolean, switch)
        elif setting.path[0] in ("CV", "MV"):
            ends = (setting.low, setting.high)
            await self._server.add_analog(
                path, ends, setting.unit, writable=Writable(accept, setting.role)
            )
        else:
            await self._server.add_variable(path, _TYPES.Double, Writable(accept, setting.role))

    async def _add_method(self, *path: str) -> None:
        """An operator's method, which reaches the scan as the command of the same name."""

        async def call(session: Session) -> int:
            return await self._writes.call(".".join(path), session.caller.name)

        await self._server.add_method((self._name, *path), Method(call))


def _analog_leaves(group: str) -> tuple[str, ...]:
    others = {"MV": ["Proposed", "Target"], "CV": ["Estimate", "Target"], "PV": ["Estimate"]}
    return "Value", *others.get(group, [])


def _legend(members: Iterable[IntEnum]) -> str:
    return ", ".join(f"{m.value} {m.name.replace('_', ' ').capitalize()}" for m in members)
