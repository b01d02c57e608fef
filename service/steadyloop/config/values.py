"""The kinds of value that keys take."""

import math
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from steadyloop.config.node_address import NodeAddress


def _rising(pair: list[float]) -> list[float]:
    if len(pair) != 2:
        raise ValueError("give two numbers: [lowest, highest]")
    if pair[0] >= pair[1]:
        raise ValueError("the limits are crossed: the first must be below the second")
    if not 1e-30 <= pair[1] - pair[0] <= 1e30:
        raise ValueError("the span must lie between 1e-30 and 1e30")
    return pair


def _two_ends(pair: list[float]) -> list[float]:
    if len(pair) != 2 or not 1e-30 <= abs(pair[1] - pair[0]) <= 1e30:
        raise ValueError("give two different numbers: the counts at the low and high end of range")
    return pair


def _number_or_text(value: Any) -> Any:
    """One message, where pydantic would give one for each type."""
    if isinstance(value, str):
        return _name(value)
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError("give a number, or the mode's name as text; for a Boolean, give 1 or 0")
    return value


def _file_or_table(value: Any) -> Any:
    if not isinstance(value, str | dict):
        raise ValueError("give a file's name, or a [model] table of gains, lags and dead times")
    return value


def _endpoint(url: str) -> str:
    try:
        parts = urlsplit(url)
        valid = parts.scheme == "opc.tcp" and bool(parts.hostname and parts.port)
    except ValueError:
        valid = False
    if not valid:
        raise ValueError("write it as opc.tcp://HOST:PORT")
    if "@" in parts.netloc:
        raise ValueError("an endpoint cannot hold a user name or password")
    return url


def _node(text: str) -> str:
    NodeAddress.parse(text)
    return text


def _name(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("a name must be printable and not blank")
    return text


Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Spread = Annotated[float, Field(ge=0, le=1e30)]
Range = Annotated[list[float], AfterValidator(_rising)]
RawRange = Annotated[list[float], AfterValidator(_two_ends)]
NumberOrText = Annotated[float | str, BeforeValidator(_number_or_text)]
FileOrTable = Annotated[str | dict[str, Any], BeforeValidator(_file_or_table)]
Endpoint = Annotated[str, AfterValidator(_endpoint)]
Node = Annotated[str, AfterValidator(_node)]
Name = Annotated[str, AfterValidator(_name)]
Steps = Annotated[int, Field(ge=1, le=500)]
PositiveRange = Annotated[list[Positive], AfterValidator(_rising)]
Order = Annotated[int, Field(ge=1, le=30)]
Distribution = Literal["normal", "uniform"]
Filter = Literal["ekf", "ukf", "particle"]
Role = Literal["none", "viewer", "operator", "engineer"]
