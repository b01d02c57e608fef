"""NodeIds as engineers write them, with the namespace by index or by URI."""

import base64
import re
import uuid
from dataclasses import dataclass
from typing import Self
from urllib.parse import unquote

_FORM = re.compile(r"(?:ns=(\d+);|nsu=([^;]+);)?([isgb])=(.+)", re.DOTALL)


@dataclass(frozen=True)
class NodeAddress:
    """A node on the plant's server. A namespace URI becomes an index only once connected."""

    namespace: int | str
    identifier: int | str | uuid.UUID | bytes

    @classmethod
    def parse(cls, text: str) -> Self:
        invalid = ValueError("write a NodeId as nsu=URI;s=NAME, ns=2;s=NAME or ns=2;i=NUMBER")
        match = _FORM.fullmatch(text)
        if match is None:
            raise invalid
        index, uri, kind, name = match.groups()
        identifier: int | str | uuid.UUID | bytes = name
        try:
            if kind == "i":
                identifier = int(name)
            elif kind == "g":
                identifier = uuid.UUID(name)
            elif kind == "b":
                identifier = base64.b64decode(name, validate=True)
        except ValueError:
            raise invalid from None
        if int(index or 0) >= 2**16 or (
            isinstance(identifier, int) and not 0 <= identifier < 2**32
        ):
            raise invalid
        return cls(unquote(uri) if uri else int(index or 0), identifier)

    def __str__(self) -> str:
        prefix = "nsu" if isinstance(self.namespace, str) else "ns"
        if isinstance(self.identifier, bytes):
            return f"{prefix}={self.namespace};b={base64.b64encode(self.identifier).decode()}"
        kind = {int: "i", str: "s", uuid.UUID: "g"}[type(self.identifier)]
        return f"{prefix}={self.namespace};{kind}={self.identifier}"
