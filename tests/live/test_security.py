"""An encrypted service with users, and an encrypted plant."""

import os
import shutil
from contextlib import asynccontextmanager

import pytest
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from steadyloop.security.certificates import create
from steadyloop.security.users import set_user
from support.journal import rows
from support.processes import Nodes, Processes, Site, cli, json_lines, require_node, until

PASSWORD = "correct horse battery"


def keys(side, folder):
    files = {"certificate": "steadyloop.der", "private_key": "steadyloop-key.pem"}
    return [f"--set={side}.{k}={folder / v}" for k, v in (files | {"trust_dir": "trusted"}).items()]


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """It has no plant, so it is shed."""
    with Processes(tmp_path_factory.mktemp("secured")) as processes:
        site, pki, users = (
            Site(processes),
            processes.folder / "pki",
            processes.folder / "users.toml",
        )
        assert cli("certificate", pki).returncode == 0
        secret = os.environ | {"STEADYLOOP_PASSWORD": PASSWORD}
        assert cli("user", users, "day-shift", "--role=operator", env=secret).returncode == 0
        set_user(users, "display", "viewer", PASSWORD)
        site.pki, site.users = pki, users
        site.clients = {
            name: create(processes.folder / name, name, f"urn:{name}", ["localhost"], 2)
            for name in ("scada", "stranger")
        }
        shutil.copy(site.clients["scada"][0], pki / "trusted")
        rights = f"--set=server.users_file={users}", "--set=server.anonymous=none"
        site.service = site.start("run", "--speed=50", site.state, *keys("server", pki), *rights)
        yield site


@asynccontextmanager
async def login(site, user="day-shift", password=PASSWORD, holder="scada"):
    await site.scans_pass(1)
    client = Client(site.server_url, timeout=20)
    if holder:
        client.application_uri = f"urn:{holder}"
        await client.set_security(SecurityPolicyBasic256Sha256, *site.clients[holder])
    if user:
        client.set_user(user)
        client.set_password(password)
    async with client:
        yield Nodes(client, 2, "quadtank.")


async def test_node_opcua_logs_in_acknowledges_an_alarm_and_reads_history(secured, tmp_path):
    require_node()
    await secured.scans_pass(25)
    der, key = secured.clients["scada"]
    pem = tmp_path / "scada.pem"
    pem.write_bytes(x509.load_der_x509_certificate(der.read_bytes()).public_bytes(Encoding.PEM))
    scada = secured.processes.node(
        "secure.js", secured.server_url, pem, key, "urn:scada", "day-shift", PASSWORD
    )
    assert scada.popen.wait(60) == 0, scada.stderr
    seen = json_lines(scada.stdout)[-1]
    assert secured.plant_url in seen["message"]
    assert (seen["status"], seen["by"]) == ("Good", ["day-shift", "on my way"])
    times, values = zip(*(point for page in seen["pages"] for point in page), strict=True)
    assert [len(page) for page in seen["pages"][:2]] == [7, 7]
    assert list(times) == sorted(set(times))
    assert values[0] == 12.3
    await until(lambda: rows(secured.state_dir, "SELECT 1 FROM alarms WHERE user = 'day-shift'"))


@pytest.mark.parametrize(
    ("attempt", "status"),
    [
        ({"holder": "stranger"}, "BadCertificateUntrusted"),
        ({"user": "admin", "password": "anything"}, "BadUserAccessDenied"),
        ({"password": "a wrong guess"}, "BadUserAccessDenied"),
        ({"user": None}, "BadUserAccessDenied"),
    ],
)
async def test_who_is_refused(secured, attempt, status):
    with pytest.raises(getattr(ua.uaerrors, status)):
        async with login(secured, **attempt):
            pass
    assert "a wrong guess" not in secured.service.stderr


async def test_an_unencrypted_channel_is_refused_even_if_the_client_insists(secured, monkeypatch):
    monkeypatch.setattr(Client, "find_endpoint", staticmethod(lambda endpoints, *_: endpoints[0]))
    with pytest.raises(ua.uaerrors.BadSecurityModeRejected):
        async with login(secured, user=None, holder=None):
            pass


async def test_each_role_writes_only_what_it_may_and_no_secret_is_kept(secured):
    async with login(secured, "display") as viewer, login(secured) as operator:
        assert await viewer.write("CV.H2.Setpoint", 13.0) == "BadUserAccessDenied"
        assert await operator.write("Tuning.H1_weight", 2.0) == "BadUserAccessDenied"
        assert await operator.write("CV.H2.Setpoint", 13.0) == "Good"
        assert await viewer.read("CV.H2.Setpoint") == 13
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await operator.client.nodes.objects.add_folder(2, "mine")
    assert rows(secured.state_dir, "SELECT user, key FROM changes") == [
        ("day-shift", "CV.H2.Setpoint")
    ]
    assert PASSWORD not in secured.service.stderr + secured.users.read_text()
    assert (secured.pki / "steadyloop-key.pem").stat().st_mode & 0o077 == 0


async def test_the_plant_must_be_trusted_and_the_channel_is_renewed(site, tmp_path):
    pki = tmp_path / "pki"
    cli("certificate", pki)
    site.processes.node("plc.js", site.plant_port, 25, PASSWORD)
    user = "--set=plant.username=control", "--set=plant.password_env=PLC_PASSWORD"
    options = *keys("plant", pki), *user, "--set=plant.channel_lifetime_s=2"
    service = site.start("run", "--speed=25", *options, env=os.environ | {"PLC_PASSWORD": PASSWORD})
    stranger = await until(lambda: next(pki.glob("trusted/rejected/*.der"), None))
    assert site.metric("steadyloop_mode") != 3
    await site.scans_pass(1)
    stranger.rename(pki / "trusted" / "plc.der")
    await until(lambda: site.metric("steadyloop_mode") == 3)
    await site.scans_pass(35)  # several lifetimes
    assert len(service.logged("connected to the plant")) == 1
    assert site.metric("steadyloop_mode") == 3
    assert PASSWORD not in service.stderr
