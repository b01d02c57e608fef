"""The command that exports the service's nodes for SCADA."""

import asyncio
import csv
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from steadyloop.cli.options import SetOption, UnitsArgument, load_units, result_path


def export(
    units: UnitsArgument,
    nodeset: Annotated[
        Path | None, typer.Option(metavar="FILE.xml", help="Write the nodes as NodeSet2 XML.")
    ] = None,
    tags: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the variables as a tag list.")
    ] = None,
    overrides: SetOption = None,
) -> None:
    """Export the service's nodes, for import into SCADA. With neither option, it writes both."""
    from steadyloop.scada.export import TAG_COLUMNS, address_space, nodeset_xml, tag_rows
    from steadyloop.studies.files import as_text, distinct_files, replacing

    specs = load_units(units, overrides)
    if not (nodeset or tags):
        name = specs[0].config.name if len(specs) == 1 else "steadyloop"
        nodeset = result_path(None, name, "nodes").with_suffix(".xml")
        tags = result_path(None, name, "tags").with_suffix(".csv")
    distinct_files(
        {"--nodeset": nodeset, "--tags": tags}, [f for spec in specs for f in spec.files]
    )

    async def write(xml: Path | None, table: Path | None) -> None:
        server = await address_space(specs)
        if xml:
            xml.write_bytes(await nodeset_xml(server))
        if table:
            rows = [
                [as_text(cell) if isinstance(cell, str) else cell for cell in row]
                async for row in tag_rows(server)
            ]
            with table.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([TAG_COLUMNS, *rows])

    with ExitStack() as files:
        xml = files.enter_context(replacing(nodeset, "--nodeset")) if nodeset else None
        asyncio.run(write(xml, files.enter_context(replacing(tags, "--tags")) if tags else None))
    print(f"Wrote {' and '.join(str(path) for path in (nodeset, tags) if path)}")
