"""The commands that run until they are stopped."""

from typing import TYPE_CHECKING, Annotated

import typer

from steadyloop.cli.options import (
    ScenarioOption,
    SeedOption,
    SetOption,
    SpeedOption,
    UnitArgument,
    UnitsArgument,
    load_units,
)

if TYPE_CHECKING:
    from steadyloop.config.spec import UnitSpec
    from steadyloop_sim.scenario import Scenario

DemoOption = Annotated[
    bool, typer.Option("--demo", help="Be one half of the demo, with its scenario and speed.")
]


def demo(
    unit: UnitArgument = "quadtank",
    scenario: ScenarioOption = None,
    seed: SeedOption = 0,
    speed: SpeedOption = None,
    overrides: SetOption = None,
) -> None:
    """Start the simulator and the service, with a fault to watch."""
    from steadyloop.cli.narration import Narrator
    from steadyloop.config.spec import load_unit
    from steadyloop.runtime.service import Service
    from steadyloop.runtime.station import Posting
    from steadyloop.runtime.supervisor import Supervisor
    from steadyloop_sim.operator import Operator
    from steadyloop_sim.plant import Plant
    from steadyloop_sim.server import PlantServer

    with Supervisor() as supervisor:
        spec = load_unit(unit, overrides or ())
        events, speed = _scenario(spec, scenario, demo=True), _speed(spec, speed, demo=True)
        narrator = Narrator(spec, events, speed)
        service = Service([Posting(spec, speed, Operator(spec, events).commands, narrator.report)])
        wait = spec.config.start_mode in ("auto", "manual") and spec.config.plant.use_heartbeat
        simulator = PlantServer(spec, Plant(spec, events, seed), speed, "beat" if wait else "now")
        supervisor.start("plant", simulator.serve)
        service.start(supervisor, narrator.introduce)
        supervisor.watch()


def run(
    units: UnitsArgument,
    scenario: Annotated[
        str | None,
        typer.Option(metavar="NAME_OR_FILE", help="Enter this scenario's setpoints and limits."),
    ] = None,
    speed: SpeedOption = None,
    demo: DemoOption = False,
    overrides: SetOption = None,
) -> None:
    """Run the service: control and diagnose each unit's plant, at its plant.endpoint."""
    from steadyloop.runtime.service import Service
    from steadyloop.runtime.station import Posting
    from steadyloop.runtime.supervisor import Supervisor
    from steadyloop_sim.operator import Operator

    def posting(spec: "UnitSpec") -> Posting:
        scripted = scenario or demo
        script = Operator(spec, _scenario(spec, scenario, demo)).commands if scripted else None
        return Posting(spec, _speed(spec, speed, demo), script, fresh_plant=demo)

    with Supervisor() as supervisor:
        Service([*map(posting, load_units(units, overrides))]).start(supervisor)
        supervisor.watch()


def plant(
    unit: UnitArgument,
    scenario: ScenarioOption = None,
    seed: SeedOption = 0,
    speed: SpeedOption = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Hold plant time at zero until the first heartbeat.")
    ] = False,
    demo: DemoOption = False,
    overrides: SetOption = None,
) -> None:
    """Run the simulator, as an OPC UA server at plant.endpoint."""
    from steadyloop.config.spec import load_unit
    from steadyloop.runtime.supervisor import run_alone
    from steadyloop_sim.plant import Plant
    from steadyloop_sim.server import PlantServer, Start

    spec = load_unit(unit, overrides or ())
    simulated = Plant(spec, _scenario(spec, scenario, demo), seed)
    start: Start = "beat" if wait else "read" if demo else "now"
    run_alone(PlantServer(spec, simulated, _speed(spec, speed, demo), start).serve)


def _scenario(spec: "UnitSpec", name: str | None, demo: bool) -> "Scenario":
    from steadyloop_sim.scenario import load_scenario

    return load_scenario(spec, name, prefer=("demo", "paper") if demo else ("paper",))


def _speed(spec: "UnitSpec", given: float | None, demo: bool) -> float:
    return given or (spec.config.simulator.demo_speed if demo else 1.0)
