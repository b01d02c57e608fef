"""The commands that run until they are stopped."""

from typing import Annotated

import typer

from steadyloop.cli.options import ScenarioOption, SeedOption, SetOption, SpeedOption, UnitArgument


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
    from steadyloop.runtime.supervisor import Supervisor
    from steadyloop_sim.operator import Operator
    from steadyloop_sim.plant import Plant
    from steadyloop_sim.scenario import load_scenario
    from steadyloop_sim.server import PlantServer

    with Supervisor() as supervisor:
        spec = load_unit(unit, overrides or ())
        events = load_scenario(spec, scenario, prefer=("demo", "paper"))
        speed = speed or spec.config.simulator.demo_speed
        narrator = Narrator(spec, events, speed)
        service = Service(spec, speed, Operator(spec, events).commands, narrator.report)
        wait = spec.config.start_mode in ("auto", "manual") and spec.config.plant.use_heartbeat
        supervisor.start("plant", PlantServer(spec, Plant(spec, events, seed), speed, wait).serve)
        service.start(supervisor, narrator.introduce)
        supervisor.watch()


def run(
    unit: UnitArgument,
    scenario: Annotated[
        str | None,
        typer.Option(metavar="NAME_OR_FILE", help="Enter this scenario's setpoint changes."),
    ] = None,
    speed: SpeedOption = None,
    overrides: SetOption = None,
) -> None:
    """Run the service: control and diagnose the plant at plant.endpoint."""
    from steadyloop.config.spec import load_unit
    from steadyloop.runtime.service import Service
    from steadyloop.runtime.supervisor import Supervisor
    from steadyloop_sim.operator import Operator
    from steadyloop_sim.scenario import load_scenario

    with Supervisor() as supervisor:
        spec = load_unit(unit, overrides or ())
        script = Operator(spec, load_scenario(spec, scenario)).commands if scenario else None
        Service(spec, speed or 1.0, script).start(supervisor)
        supervisor.watch()


def plant(
    unit: UnitArgument,
    scenario: ScenarioOption = None,
    seed: SeedOption = 0,
    speed: SpeedOption = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Hold plant time at zero until the first heartbeat.")
    ] = False,
    overrides: SetOption = None,
) -> None:
    """Run the simulator, as an OPC UA server at plant.endpoint."""
    from steadyloop.config.spec import load_unit
    from steadyloop.runtime.supervisor import run_alone
    from steadyloop_sim.plant import Plant
    from steadyloop_sim.scenario import load_scenario
    from steadyloop_sim.server import PlantServer

    spec = load_unit(unit, overrides or ())
    simulated = Plant(spec, load_scenario(spec, scenario), seed)
    run_alone(PlantServer(spec, simulated, speed or 1.0, wait).serve)
