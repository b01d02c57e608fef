"""What the front and scan processes share. It is made before either is forked."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from steadyloop.runtime.channel import Channel
from steadyloop.scan.snapshot import Snapshot
from steadyloop.scan.types import Command


class Tether:
    """Lets other processes see that its holder has ended, however it ended."""

    def __init__(self) -> None:
        self._watched, self._held = os.pipe()

    def let_go(self) -> None:
        """Every process but the holder must call this."""
        if self._held >= 0:
            os.close(self._held)
            self._held = -1

    def fileno(self) -> int:
        """Readable once the holder is gone."""
        return self._watched


@dataclass(frozen=True)
class Wiring:
    period_s: float
    journal: Path | None
    commands: Channel[tuple[int, Command]] = field(default_factory=Channel)
    snapshots: Channel[Snapshot] = field(default_factory=Channel)
    scan: Tether = field(default_factory=Tether)
