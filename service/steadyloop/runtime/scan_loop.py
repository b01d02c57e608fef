"""The scan process: read, scan, write, report."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping

import structlog

from steadyloop.field.link import LinkError, PlantLink
from steadyloop.runtime.channel import Channel
from steadyloop.runtime.clock import ScanClock, Tick
from steadyloop.scan.snapshot import Histogram, Snapshot, Totals
from steadyloop.scan.types import Command, Demand, Mode, ScanInputs, ScanOutputs
from steadyloop.scan.unit import Unit

log = structlog.get_logger()

Script = Callable[[float], list[Command]]
"""Gives the commands that are due at a plant time, in seconds from the first reading."""

_SHORTEST_SHELF_LIFE_S = 0.25


class ScanLoop:
    def __init__(
        self,
        unit: Unit,
        period_s: float,
        commands: Channel[tuple[int, Command]],
        snapshots: Channel[Snapshot],
        script: Script | None = None,
    ) -> None:
        self._unit, self._period_s = unit, period_s
        self._commands, self._snapshots, self._script = commands, snapshots, script
        self._link = PlantLink(unit.spec, period_s)
        self._totals = Totals()
        self._last_command = 0
        self._samples: int | None = None
        self._write_delay = 0.0
        self._write_failure: str | None = None
        self._previous: ScanOutputs | None = None

    async def run(self, ready: Callable[[], None]) -> None:
        """Scan until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._link.maintain())
            ready()
            await self._link.tried.wait()
            clock = ScanClock(self._period_s)
            while True:
                await self._scan(await clock.tick())

    async def _scan(self, tick: Tick) -> None:
        started = time.monotonic()
        inputs = await self._read(tick)
        read = time.monotonic()
        outputs = self._unit.scan(inputs, self._due_commands(inputs))
        scanned = time.monotonic()
        self._write_failure = await self._write(outputs.write, age_s=scanned - started)
        written = time.monotonic()
        self._write_delay = (written - tick.due) / self._period_s

        totals = self._totals
        totals.scans += 1
        totals.overruns += tick.missed
        totals.failed_solves += outputs.solve_failed
        totals.failed_reads += inputs.outage is not None
        totals.failed_writes += self._write_failure is not None
        totals.duration.add(written - started)
        totals.lateness.add(tick.lateness)
        for stage, seconds in {
            "read": read - started,
            **outputs.seconds,
            "write": written - scanned,
        }.items():
            totals.stages.setdefault(stage, Histogram()).add(seconds)
        self._snapshots.send(
            Snapshot(
                outputs, totals, inputs.outage is None, self._last_command, time.time(), written
            )
        )
        self._log_changes(outputs)

    async def _read(self, tick: Tick) -> ScanInputs:
        values, outage = {}, None
        try:
            values = await self._link.read()
        except LinkError as error:
            outage = str(error)
        delay = (time.monotonic() - tick.due) / self._period_s
        return ScanInputs(
            values, outage, 1 + tick.missed, delay, self._write_delay, self._write_failure
        )

    async def _write(self, demands: Mapping[str, Demand], age_s: float) -> str | None:
        if not demands:
            return None
        if age_s > max(self._period_s, _SHORTEST_SHELF_LIFE_S):
            return "the scan took longer than its period, so its result was not written"
        try:
            await self._link.write(demands)
        except LinkError as error:
            return str(error)
        return None

    def _due_commands(self, inputs: ScanInputs) -> list[Command]:
        commands = []
        if self._samples is not None:
            self._samples += inputs.elapsed
        elif inputs.outage is None:
            self._samples = 0
        if self._script and self._samples is not None:
            commands += self._script(self._samples * self._unit.spec.config.sample_time_s)
        for number, command in self._commands.receive():
            self._last_command = number
            commands.append(command)
        return commands

    def _log_changes(self, outputs: ScanOutputs) -> None:
        before, self._previous = self._previous, outputs
        if before is None or before.mode is not outputs.mode:
            level = log.warning if outputs.mode in (Mode.FALLBACK, Mode.SHED) else log.info
            level("mode changed", mode=outputs.mode.label, reason=outputs.reason)
        for fault, finding in outputs.verdict.findings.items():
            was = before is not None and before.verdict.findings[fault].active
            if finding.active and not was:
                log.warning(
                    "fault raised", fault=fault, magnitude=float(f"{finding.magnitude:.4g}")
                )
            elif was and not finding.active:
                log.info("fault cleared", fault=fault)
        if (result := outputs.classification) and not math.isnan(result.level):
            earlier = before and before.classification
            if not earlier or earlier.level != result.level:
                log.info("level changed", value=result.level)
        suspects = outputs.verdict.suspects
        if suspects and not (before and before.verdict.suspects == suspects):
            log.warning("faults tied; waiting for more data", between=suspects)
