"""Keeps a session with the plant up, and puts a deadline on each read and write.

Connecting happens beside the scan, never in it: without a session, a read fails at once.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import TypeVar

import structlog
from asyncua import Client, ua
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties

from steadyloop.config.spec import UnitSpec
from steadyloop.field.deadline import deadline
from steadyloop.field.session import Mismatch, Session
from steadyloop.field.survey import NodeReport, survey
from steadyloop.scan.types import Demand
from steadyloop.security.certificates import first_of_chain
from steadyloop.security.credentials import Credentials

log = structlog.get_logger()

T = TypeVar("T")

_DEADLINE_SHARE = 0.8  # of the scan period
_SHORTEST_DEADLINE_S = 0.05
_RETRY_S = (0.1, 0.2, 0.5, 1.0)
_SESSION_TIMEOUT_MS = 30_000  # PLCs have few sessions; one that we abandon should soon be free
_KEEP_ALIVE_S = 10.0
CONNECT_TIMEOUTS = 5  # connecting takes this many requests or more


class LinkError(Exception):
    """A read or write did not succeed. A write that timed out may still take effect."""


class PlantLink:
    def __init__(
        self, spec: UnitSpec, period_s: float, credentials: Credentials | None = None
    ) -> None:
        self._credentials = credentials
        self._spec, self._endpoint = spec, spec.config.plant.endpoint
        self._timeout_s = spec.config.plant.timeout_s
        self._deadline_s = min(
            max(_DEADLINE_SHARE * period_s, _SHORTEST_DEADLINE_S), self._timeout_s
        )
        self._session: Session | None = None
        self._problem = f"waiting for the plant at {self._endpoint}"
        self._silent_since: float | None = None
        self._lost = asyncio.Event()
        self.tried = asyncio.Event()
        """Set once the first attempt to connect has ended, one way or the other."""

    async def maintain(self) -> None:
        """Connect, and connect again whenever the session is lost, until cancelled."""
        failures = 0
        while True:
            client = self._client()
            try:
                await self._connect(client)
                failures = 0
                await self._lost.wait()
            except Mismatch as error:
                self._report(str(error))
            except Exception as error:  # asyncua raises many types, bare Exception among them
                self._report(f"waiting for the plant at {self._endpoint}: {_describe(error)}")
            finally:
                self._session = None
                self.tried.set()
                await self._close(client)
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError  # asyncua swallows one that arrives as it closes
            await asyncio.sleep(_RETRY_S[min(failures, len(_RETRY_S) - 1)])
            failures += 1

    async def read(self) -> dict[str, float]:
        """Every tag's value, NaN where its quality is not Good."""
        return await self._request("read", lambda session: session.read())

    async def write(self, demands: Mapping[str, Demand]) -> None:
        if refused := await self._request("write", lambda session: session.write(demands)):
            raise LinkError(f"the plant refused the write to {', '.join(refused)}")

    async def survey(self) -> list[NodeReport]:
        """Connect once, and look at every node."""
        client = self._client()
        try:
            async with deadline(CONNECT_TIMEOUTS * self._timeout_s):
                await self._log_in(client)
            return await survey(client, self._spec)
        except Mismatch as error:
            raise LinkError(str(error)) from error
        except Exception as error:
            raise LinkError(f"no link to {self._endpoint}: {_describe(error)}") from error
        finally:
            await self._close(client)

    def _client(self) -> Client:
        client = Client(self._endpoint, timeout=self._timeout_s, watchdog_intervall=_KEEP_ALIVE_S)
        client.name = client.description = "steadyloop"
        client.application_uri = "urn:steadyloop:client"
        client.session_timeout = _SESSION_TIMEOUT_MS
        client.secure_channel_timeout = round(1000 * self._spec.config.plant.channel_lifetime_s)
        client.connection_lost_callback = self._on_lost
        return client

    async def _log_in(self, client: Client) -> None:
        if self._credentials:
            await self._secure(client, self._credentials)
        await client.connect()

    async def _connect(self, client: Client) -> None:
        async with deadline(CONNECT_TIMEOUTS * self._timeout_s):
            await self._log_in(client)
            self._session = await Session.open(client, self._spec)
        self._lost.clear()
        self._silent_since = None
        self.tried.set()
        log.info("connected to the plant", endpoint=self._endpoint)

    async def _secure(self, client: Client, credentials: Credentials) -> None:
        """asyncua would trust whatever certificate the server shows, so we check and pin it."""
        config, identity = self._spec.config.plant, credentials.identity
        policy, mode = (
            getattr(security_policies, f"SecurityPolicy{config.policy}"),
            ua.MessageSecurityMode.SignAndEncrypt,
        )
        endpoints = await client.connect_and_get_server_endpoints()
        theirs = next(
            (
                e.ServerCertificate
                for e in endpoints
                if (e.SecurityMode, e.SecurityPolicyUri) == (mode, policy.URI)
            ),
            None,
        )
        if not theirs:
            raise Mismatch(
                f"the plant offers no encrypted endpoint with the policy {config.policy}"
            )
        if cause := credentials.trust.refusal(theirs):
            raise Mismatch(f"the plant is refused: {cause}")
        client.application_uri = identity.uri
        await client.set_security(
            policy,
            CertProperties(identity.certificate_der, "der"),
            CertProperties(identity.key_der, "der"),
            server_certificate=CertProperties(first_of_chain(theirs), "der"),
            mode=mode,
        )
        if config.username:
            client.set_user(config.username)
            client.set_password(credentials.password)

    async def _request(self, what: str, send: Callable[[Session], Awaitable[T]]) -> T:
        if self._session is None:
            raise LinkError(self._problem)
        started = time.monotonic()
        try:
            async with deadline(self._deadline_s):
                result = await send(self._session)
        except TimeoutError as error:
            self._silent_since = self._silent_since or started
            if time.monotonic() - self._silent_since >= self._timeout_s:
                await self._on_lost(error)
            raise LinkError(
                f"the plant did not answer a {what} within {self._deadline_s:g} s"
            ) from error
        except Exception as error:
            await self._on_lost(error)
            raise LinkError(self._problem) from error
        self._silent_since = None
        return result

    async def _on_lost(self, error: Exception) -> None:
        if self._session is not None:
            self._session = None
            self._report(f"lost the plant at {self._endpoint}: {_describe(error)}")
            self._lost.set()

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            log.warning("no link to the plant", cause=problem)
        self._problem = problem

    async def _close(self, client: Client) -> None:
        with suppress(Exception):
            async with deadline(min(self._timeout_s, 1.0)):
                await client.disconnect()
        client.disconnect_socket()


def _describe(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    return str(error) or type(error).__name__
