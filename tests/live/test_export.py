import csv

import xmlschema
from asyncua import ua

from support.processes import NODE_SCRIPTS, cli, json_lines, require_node
from support.units import MARKUP, marked_up


def tags_in(path):
    with path.open(encoding="utf-8", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


async def test_the_tag_list_is_what_the_running_service_has(site, tmp_path):
    site.start("run", site.state)
    assert site.command("export", site.state, "--tags", tmp_path / "tags.csv").returncode == 0
    tags, served = tags_in(tmp_path / "tags.csv"), {}

    async def walk(node):
        for child in await node.get_children():
            if await child.read_node_class() == ua.NodeClass.Variable:
                access = await child.get_access_level()
                served[child.nodeid.Identifier] = (
                    (await child.read_data_type_as_variant_type()).name,
                    "read-write" if ua.AccessLevel.CurrentWrite in access else "read",
                    "yes" if ua.AccessLevel.HistoryRead in access else "no",
                )
            elif child.nodeid.NamespaceIndex:
                await walk(child)

    async with site.scada() as scada:
        await walk(await scada.node("Mode").get_parent())
    assert {name: (t["data_type"], t["access"], t["history"]) for name, t in tags.items()} == served
    row = tags["quadtank.CV.H1.Setpoint"]
    assert row["node_id"] == "nsu=urn:steadyloop;s=quadtank.CV.H1.Setpoint"
    assert [row[key] for key in ("written_by", "unit", "low", "high")] == [
        "operator",
        "cm",
        "0.0",
        "25.0",
    ]


def test_the_nodeset_meets_its_schema_and_loads_in_another_stack(processes, tmp_path):
    require_node()
    assert cli("export", "tclab", marked_up(tmp_path), cwd=tmp_path).returncode == 0
    xml, tags = tmp_path / "steadyloop-nodes.xml", tags_in(tmp_path / "steadyloop-tags.csv")
    schema = NODE_SCRIPTS / "node_modules/node-opcua-nodesets/nodesets/UANodeSet.xsd"
    xmlschema.validate(xml, schema, allow="local")
    node = processes.node("nodeset.js", xml)
    assert node.popen.wait(120) == 0
    [loaded] = json_lines(node.stdout)
    assert loaded.keys() == tags.keys()
    assert loaded["tclab.CV.T1.Value"] == {"range": [10, 100], "unit": "°C"}
    assert tags[f"tank {MARKUP}.PV.{MARKUP}.Value"]["description"].startswith("'=1+1")
