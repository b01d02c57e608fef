"""`steadyloop browse` on a PLC with odd names, small limits and hostile text."""

import asyncio
import os
import re
import shutil
import tomllib
import uuid
from datetime import UTC, datetime

import pytest
import pytest_asyncio
from asyncua import Client, Server, ua
from asyncua.crypto.permission_rules import User, UserRole

from steadyloop.cli.browse import browse
from steadyloop.config.node_address import NodeAddress
from steadyloop.errors import InputError, RunError
from steadyloop.field.browse import find_variables
from steadyloop.field.tag_entries import toml_lines
from steadyloop.security.certificates import create
from support.processes import cli, free_port

pytestmark = pytest.mark.asyncio(loop_scope="module")

URI, TYPES = "urn:plc;line=50%25", ua.VariantType
HOSTILE = "x\" }\n[plant]\nendpoint = '\\\x1b[2J\x9b\u202e\x00"
IDS = {
    "T1": '"Reactor"."T1"',
    "T2": "|var|CODESYS Control Win V3.Application.PLC_PRG.T2",
    "Größe": uuid.UUID(int=7),
    "温度": b"\x00\xff",
    HOSTILE: HOSTILE,
}


class Accounts:
    def get_user(self, _server, username=None, password=None, certificate=None):
        known = (username, password) in ((None, None), ("control", "a password"))
        return User(role=UserRole.User) if known else None


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def plc(tmp_path_factory):
    server = Server(user_manager=Accounts())
    await server.init()
    server.url = f"opc.tcp://127.0.0.1:{free_port()}"
    server.set_endpoint(server.url)
    server.pki = create(tmp_path_factory.mktemp("plc"), "plc", "urn:plc", ["127.0.0.1"], 2)
    await server.set_application_uri("urn:plc")
    await server.load_certificate(server.pki[0])
    await server.load_private_key(server.pki[1])
    ns = await server.register_namespace(URI)

    async def folder(parent, name):
        return await parent.add_object(ua.NodeId(name, ns), ua.QualifiedName(name, ns))

    async def variable(parent, name, value, kind=TYPES.Float, key=None, **more):
        ids = ua.NodeId(key or IDS.get(name, name), ns), ua.QualifiedName(name, ns)
        node = await parent.add_variable(*ids, ua.Variant(value, kind), **more)
        await node.set_writable()
        return node

    async def give(node, name, value):
        await node.add_property(ua.NodeId(0, ns), ua.QualifiedName(name, 0), value)

    reactor = await folder(server.nodes.objects, "Reactor")
    for name in IDS:
        node, text = await variable(reactor, name, 50.0), HOSTILE if name == HOSTILE else "°C"
        await give(node, "EURange", ua.Range(10, float("nan") if name == HOSTILE else 100))
        await give(node, "EngineeringUnits", ua.EUInformation(DisplayName=ua.LocalizedText(text)))
        description = ua.DataValue(ua.LocalizedText(f"Inlet {text}"))
        await node.write_attribute(ua.AttributeIds.Description, description)
    await variable(reactor, "Q", 40.0, key="Q1")
    await variable(reactor, "AI", [1.0, 2.0, 3.0])
    await variable(reactor, "Grid", [[1, 2], [3, 4]], TYPES.Int16)
    await variable(reactor, "Heartbeat", 0, TYPES.Int16)
    await variable(reactor, "Text", HOSTILE, TYPES.String)
    await variable(reactor, "Mode", "CAS", TYPES.String)
    await variable(reactor, "When", datetime.now(UTC), TYPES.DateTime)
    states = [ua.LocalizedText(state) for state in ("Manual", "Cascade")]
    await give(await variable(reactor, "State", 1, TYPES.UInt16), "EnumStrings", states)
    await variable(reactor, "Enum", 0, TYPES.Int32, datatype=ua.NodeId(ua.ObjectIds.ServerState))
    row = await variable(reactor, "Row", [5.0])
    await variable(row, "0", 5.0, key="Row[0]")
    dryer = await folder(reactor, "Dryer")
    await variable(dryer, "Q", 40.0, key="Q2")
    await dryer.add_reference(reactor, ua.ObjectIds.Organizes)
    for name in ("a b", "a.b", "A_B_2"):
        await variable(dryer, name, 0.0)
    for name in ("Left", "Right"):
        many = await folder(server.nodes.objects, name)
        for i in range(60):
            await variable(many, f"{name}{i}", float(i))
    async with server:
        yield server


async def listed(plc, start=None, match="", limit=1000, elements=100, meddle=lambda session: None):
    async with Client(plc.url, timeout=20) as client:
        client.uaclient.write = client.uaclient.call = None
        meddle(client.uaclient)
        found = await find_variables(client, start and NodeAddress(URI, start), match, limit)
    text = "\n".join(toml_lines(found, elements))
    return tomllib.loads(text), text


async def test_entries_are_exact_and_the_servers_text_stays_text(plc):
    entries, text = await listed(plc, "Reactor")
    assert all(line.isprintable() for line in text.split("\n"))
    assert all(re.fullmatch(r"\w+", name) for name in entries) and "plant" not in entries
    addresses = {NodeAddress.parse(entry["node"]) for entry in entries.values()}
    assert {NodeAddress(URI, identifier) for identifier in IDS.values()} <= addresses
    assert entries["T1"] == {
        "node": 'nsu=urn:plc%3Bline=50%2525;s="Reactor"."T1"',
        "range": [10, 100],
        "unit": "°C",
        "description": "Inlet °C",
    }
    assert "# Float, writable, now 50\n" in text and "nan" not in text


async def test_arrays_modes_and_clashing_names(plc):
    entries, text = await listed(plc, "Reactor", elements=3)
    assert [entries[f"AI_{i}"]["index"] for i in range(3)] == [0, 1, 2]
    assert entries["Grid_1_0"]["node"].endswith("s=Grid[1,0]") and "Grid_1_1" not in entries
    assert entries["Row_0"].keys() == {"node"}
    assert {"Q", "Dryer_Q", "Dryer_a_b", "Dryer_a_b_2", "A_B_2", "Heartbeat_2"} <= entries.keys()
    assert not {"Mode", "When", "EURange", "Heartbeat"} & entries.keys()
    assert re.search(r'cascade = ".*s=Mode"  # String, writable, now "CAS"', text)
    assert '0 is "Manual", 1 is "Cascade"' in text and '0 is "Running"' in text
    assert "(1): elements beyond 3" in text and "(1): variables that hold neither" in text


async def test_narrowing(plc):
    assert list((await listed(plc, match="dryer*Q"))[0]) == ["Q"]
    assert list((await listed(plc, match="|var|"))[0]) == ["T2"]
    assert list((await listed(plc, "Q1"))[0]) == ["Q"]
    entries, text = await listed(plc, "Left", limit=10)
    assert len(entries) == 10 and "raise --limit" in text
    with pytest.raises(InputError, match="BadNodeIdUnknown"):
        await listed(plc, "Nowhere")


def small(session, endless=False):
    """Seven nodes a request, nine references a page, and one continuation point."""
    real_browse, real_read, held = session.browse, session.read_attributes, []

    def page(references):
        held[:] = references if endless else references[9:]
        return ua.BrowseResult(ContinuationPoint=b"1" if held else None, References=references[:9])

    async def browse(request):
        if len(request.NodesToBrowse) > 7:
            raise ua.uaerrors.BadTooManyOperations
        assert not held
        full = ua.BrowseResult(ua.StatusCode(ua.StatusCodes.BadNoContinuationPoints))
        return [
            result if len(result.References) <= 9 else full if held else page(result.References)
            for result in await real_browse(request)
        ]

    async def browse_next(request):
        return [page([] if request.ReleaseContinuationPoints else list(held))]

    async def read(nodes, attribute):
        if len(nodes) > 7:
            raise ua.uaerrors.BadTooManyOperations
        return await real_read(nodes, attribute)

    session.browse, session.browse_next, session.read_attributes = browse, browse_next, read


async def test_a_small_server_gives_the_same_list_and_an_endless_one_is_cut_short(plc):
    entries, text = await listed(plc)
    assert "Right59" in entries and "ServerStatus" not in text
    assert (await listed(plc, meddle=small))[1] == text
    _, text = await listed(plc, "Left", meddle=lambda session: small(session, endless=True))
    assert "not browsed to the end" in text


async def test_it_logs_in_as_a_unit_does(plc, tmp_path, capsys, monkeypatch):
    certificate, key = create(tmp_path, "own", "urn:own", ["localhost"], 2)
    keys = {"certificate": certificate, "private_key": key, "trust_dir": tmp_path / "trusted"}
    keys |= {"username": "control", "password_env": "PLC_PASSWORD"}

    async def run(password):
        monkeypatch.setenv("PLC_PASSWORD", password)
        settings = [f"plant.{name}={value}" for name, value in keys.items()]
        await asyncio.to_thread(browse, plc.url, "ns=2;s=Q1", overrides=settings)

    with pytest.raises(RunError, match="not trusted"):
        await run("a password")
    shutil.copy(plc.pki[0], keys["trust_dir"])
    with pytest.raises(RunError, match="BadUserAccessDenied"):
        await run("a guess")
    await run("a password")
    assert "Q" in tomllib.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"endpoint": "plc:4840"}, "opc.tcp://HOST:PORT"),
        ({"node": "Reactor"}, "--node"),
        ({"overrides": ["plant.usernme=me"]}, "did you mean 'username'"),
        ({"overrides": ["http.port=1"]}, "unknown key"),
    ],
)
async def test_bad_input(plc, options, words):
    with pytest.raises(InputError, match=words):
        browse(**{"endpoint": plc.url} | options)


async def test_pasted_entries_pass_the_check(plc, tmp_path):
    ascii_locale = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = await asyncio.to_thread(cli, "browse", plc.url, "--match=reactor", env=ascii_locale)
    lines = {line.partition(" ")[0]: line for line in done.stdout.splitlines()}
    entries = tomllib.loads(done.stdout)

    def completed(name, more):
        return lines[name].replace(" }  #", f", {more} }}  #")

    mode = re.search(r"Mode can be an input's mode: (.*)  #", done.stdout)[1]
    unit = [
        'extends = "tclab"',
        f'plant.endpoint = "{plc.url}"',
        f'plant.heartbeat = "{entries["Reactor_Heartbeat"]["node"]}"',
        "[measurements]",
        *(lines[name] for name in ("T1", "T2")),
        *(completed(name, 'of = "T1", noise = 1') for name in ('"Größe"', '"温度"')),
        *(
            completed(name, 'of = "T2", noise = 1, range = [0, 100]')
            for name in ("AI_2", "Grid_1_0", "Row_0", next(n for n in lines if "plant" in n))
        ),
        "[inputs]",
        completed("Reactor_Q", f'{mode}, cascade_value = "CAS"').replace("Reactor_Q", "Q1"),
        lines["Dryer_Q"].replace("Dryer_Q", "Q2"),
    ]
    (tmp_path / "unit.toml").write_text("\n".join(unit), encoding="utf-8")
    done = await asyncio.to_thread(cli, "check", tmp_path, "--connect", "--quick")
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"ok +AI_2: .*reads 3", done.stdout)
