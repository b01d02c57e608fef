"""One unit's nodes: builds them, keeps them current, and turns writes into commands."""

import math
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from enum import IntEnum
from functools import partial

import structlog
from asyncua import ua

from steadyloop.config.spec import UnitSpec
from steadyloop.control.self_tuner import TunerState
from steadyloop.scada.base import INTEGERS, BaseServer, Value, Writable
from steadyloop.scan.settings import FROZEN, REQUESTED_MODE, Refusal, Setting, Settings
from steadyloop.scan.snapshot import Snapshot
from steadyloop.scan.types import Command, Mode, ScanOutputs, Status

log = structlog.get_logger()

NAMESPACE = "urn:steadyloop"

_TYPES = ua.VariantType
_STATUS_CODES = {
    Refusal.UNKNOWN: ua.StatusCodes.BadNodeIdUnknown,
    Refusal.OUT_OF_RANGE: ua.StatusCodes.BadOutOfRange,
    Refusal.WRONG_MODE: ua.StatusCodes.BadInvalidState,
}


class UnitNodes:
    """`send` passes a numbered command to the scan, and says whether there was room for it."""

    def __init__(
        self,
        server: BaseServer,
        spec: UnitSpec,
        faults: tuple[str, ...],
        send: Callable[[tuple[int, Command]], bool],
    ) -> None:
        self._server, self._spec, self._faults, self._send = server, spec, faults, send
        self._name = spec.config.name
        self._settings = Settings(spec)
        self._last_command = 0
        self._shed = True
        self._groups = {
            **{tag: "CV" if tag in spec.config.controlled else "PV" for tag in spec.measurements},
            **dict.fromkeys(spec.disturbances, "DV"),
            **dict.fromkeys(spec.inputs, "MV"),
        }

    async def build(self) -> None:
        server, name = self._server, self._name
        await server.add_variable((name, "Mode", "Actual"), _TYPES.Int32, description=_legend(Mode))
        await server.add_variable((name, "Mode", "Reason"), _TYPES.String)
        for tag, group in self._groups.items():
            entry = self._spec.tags[tag]
            for leaf in ("Value", *{"MV": ["Proposed"], "DV": []}.get(group, ["Estimate"])):
                await server.add_analog(
                    (name, group, tag, leaf), entry.range, entry.unit, entry.description
                )
            await server.add_variable(
                (name, group, tag, "Status"), _TYPES.Int32, description=_legend(Status)
            )
        for setting in self._settings.table.values():
            await self._add_setting(setting)
        await self._add_diagnosis()
        await self._add_adaptation()
        for leaf in ("Count", "Overruns"):
            await server.add_variable((name, "Timing", leaf), _TYPES.UInt32)
        for leaf in ("Duration", "Lateness"):
            await server.add_variable((name, "Timing", leaf), _TYPES.Double, description="seconds")
        await server.add_variable((name, "Plant", "Connected"), _TYPES.Boolean)

        values: dict[str, Value] = {"Mode.Actual": Mode.SHED, "Mode.Reason": "starting"}
        values |= {"Timing.Count": 0, "Timing.Overruns": 0, "Plant.Connected": False}
        values |= {"Timing.Duration": 0.0, "Timing.Lateness": 0.0}
        for fault in self._faults:
            values |= {f"Faults.{fault}.Active": False, f"Faults.{fault}.Magnitude": 0.0}
        await self._publish(values, datetime.now(UTC))

    async def show(self, snapshot: Snapshot) -> None:
        outputs, totals = snapshot.outputs, snapshot.totals
        self._shed = outputs.mode is Mode.SHED
        if snapshot.last_command >= self._last_command:  # else it predates a write that we accepted
            self._settings.update(outputs.settings)
        values: dict[str, Value] = {
            "Mode.Actual": outputs.mode,
            "Mode.Reason": outputs.reason,
            "Plant.Connected": snapshot.connected,
            "Timing.Count": totals.scans % 2**32,
            "Timing.Overruns": totals.overruns % 2**32,
            "Timing.Duration": totals.duration.latest,
            "Timing.Lateness": totals.lateness.latest,
        }
        for tag, group in self._groups.items():
            values[f"{group}.{tag}.Value"] = outputs.values[tag]
            values[f"{group}.{tag}.Status"] = outputs.statuses[tag]
            if group == "MV":
                values[f"MV.{tag}.Proposed"] = outputs.proposed.get(tag, math.nan)
            elif group != "DV":
                values[f"{group}.{tag}.Estimate"] = outputs.estimates[tag]
        for fault, finding in outputs.verdict.findings.items():
            values[f"Faults.{fault}.Magnitude"] = finding.magnitude
            values[f"Faults.{fault}.Statistic"] = finding.statistic
            values[f"Faults.{fault}.Threshold"] = finding.threshold
            values[f"Faults.{fault}.Suspected"] = finding.suspected
            values[f"Faults.{fault}.Age"] = finding.age * self._spec.config.sample_time_s
            values[f"Faults.{fault}.Active"] = finding.active
        values |= self._adaptation(outputs)
        values["Diagnosis.Verdict"] = outputs.verdict.describe()
        for test, pair in outputs.verdict.tests.items():
            for leaf, value in zip(("Statistic", "Threshold"), pair, strict=True):
                values[f"Diagnosis.{test.capitalize()}.{leaf}"] = value
        await self._publish(values, datetime.fromtimestamp(snapshot.unix_time, UTC))

    async def _publish(self, values: dict[str, Value], when: datetime) -> None:
        values = {**self._settings.values, **values}
        await self._server.publish({f"{self._name}.{key}": v for key, v in values.items()}, when)

    async def _add_diagnosis(self) -> None:
        server, name, bank = self._server, self._name, self._spec.config.diagnosis.bank
        await server.add_variable((name, "Diagnosis", "Verdict"), _TYPES.String)
        for test in ("Energy", "Mean") if bank else ():
            for leaf in ("Statistic", "Threshold"):
                await server.add_variable((name, "Diagnosis", test, leaf), _TYPES.Double)
        for fault in self._faults:
            for leaf in ("Active", "Suspected"):
                await server.add_variable((name, "Faults", fault, leaf), _TYPES.Boolean)
            for leaf in ("Magnitude", "Statistic", "Threshold", "Age"):
                await server.add_variable((name, "Faults", fault, leaf), _TYPES.Double)
            if bank:
                await server.add_method(
                    (name, "Faults", fault, "Clear"), "operator", partial(self._clear, fault)
                )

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

    def _adaptation(self, outputs: ScanOutputs) -> dict[str, Value]:
        values: dict[str, Value] = {}
        if (result := outputs.classification) and (classifier := self._spec.config.classifier):
            leaves = {"Level": result.level, "Holding": result.holding}
            leaves |= {f"Probability{i}": p for i, p in enumerate(result.probabilities, 1)}
            values |= {f"Classifier.{classifier.parameter}.{leaf}": v for leaf, v in leaves.items()}
        if outputs.tuner is not None:
            values["SelfTuning.State"] = outputs.tuner
        return values

    def _clear(self, fault: str) -> int:
        if not self._pass_on(Command(f"Faults.{fault}.Clear")):
            return int(ua.StatusCodes.BadTooManyOperations)
        log.info("fault declared repaired", fault=fault)
        return int(ua.StatusCodes.Good)

    def _pass_on(self, command: Command) -> bool:
        sent = self._send((self._last_command + 1, command))
        self._last_command += sent
        return sent

    async def _add_setting(self, setting: Setting) -> None:
        path, accept = (self._name, *setting.path), partial(self._accept, setting.key)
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

    def _accept(self, key: str, value: float) -> int:
        command = Command(key, value)
        refusal = self._settings.refusal(command)
        if self._shed and key.startswith("MV.") and key.endswith(".Manual"):
            refusal = Refusal.WRONG_MODE  # it could act hours later, when the unit returns
        if refusal:
            log.info("write refused", setting=key, value=value, cause=refusal.name.lower())
            return int(_STATUS_CODES[refusal])
        if not self._pass_on(command):
            return int(ua.StatusCodes.BadTooManyOperations)
        log.info("setting changed", setting=key, was=self._settings.values[key], value=value)
        self._settings.update({key: value})
        return int(ua.StatusCodes.Good)


def _legend(members: Iterable[IntEnum]) -> str:
    return ", ".join(f"{m.value} {m.name.replace('_', ' ').capitalize()}" for m in members)
