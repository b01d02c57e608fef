"""What a check says."""

from typing import Literal, NamedTuple

Level = Literal["ok", "note", "warning", "error"]


class Remark(NamedTuple):
    topic: str
    level: Level
    text: str
