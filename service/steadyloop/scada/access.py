"""Who may connect, and with what rights."""

from dataclasses import dataclass
from typing import Any, get_args

import structlog
from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole

from steadyloop.config.values import Role
from steadyloop.errors import InputError
from steadyloop.security.credentials import Credentials

log = structlog.get_logger()


@dataclass
class Caller(User):  # type: ignore[misc]
    """Never has asyncua's Admin role, which skips every check."""

    role: Any = UserRole.User
    name: str = "anonymous"
    rights: Role = "none"

    def may(self, needed: Role) -> bool:
        return get_args(Role).index(self.rights) >= get_args(Role).index(needed)


class Gate:
    """asyncua's user manager. With `credentials`, only a trusted, encrypted channel gets in.

    Offering only encrypted endpoints is not enough: asyncua also opens a channel that it never
    offered. Such a channel has no certificate, and that is checked here.
    """

    def __init__(self, anonymous: Role, credentials: Credentials | None) -> None:
        self._anonymous, self._credentials = anonymous, credentials

    def get_user(
        self,
        _server: Any,
        username: str | None = None,
        password: str | None = None,
        certificate: bytes | None = None,
    ) -> Caller | None:
        credentials = self._credentials
        if credentials:
            if not certificate:
                log.warning("client refused", cause="its channel is not encrypted")
                raise ServiceError(ua.StatusCodes.BadSecurityModeRejected)
            if cause := credentials.trust.refusal(certificate):
                log.warning("client refused", cause=cause)
                raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)
        if username is None:
            return None if self._anonymous == "none" else Caller(rights=self._anonymous)
        try:
            rights = (
                credentials
                and credentials.users
                and credentials.users.role_of(username, password or "")
            )
        except InputError as error:
            log.error("the users file cannot be read", cause=str(error))
            return None
        if not rights:
            # The name is left out: people type their password there by mistake.
            log.warning("client refused", cause="wrong user name or password")
            return None
        return Caller(name=username, rights=rights)
