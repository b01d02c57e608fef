"""The keys of unit.toml. docs/configuration.md describes each one."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from steadyloop.config.connections import Http, PlantLink, Server
from steadyloop.config.node_address import NodeAddress
from steadyloop.config.scale import Scale
from steadyloop.config.study_tables import (
    Classifier,
    Evaluate,
    Fit,
    SelfTuner,
    Simulator,
    Tune,
    Uncertain,
)
from steadyloop.config.toml_file import Table
from steadyloop.config.values import (
    FileOrTable,
    Filter,
    Name,
    Node,
    NotNegative,
    NumberOrText,
    Positive,
    Range,
    RawRange,
    Spread,
    Steps,
)


class Alarms(Table):
    on_delay_scans: Annotated[int, Field(ge=0)] = 1
    off_delay_scans: Annotated[int, Field(ge=0)] = 5
    readback_scans: Annotated[int, Field(ge=0)] = 5
    certificate_days: Annotated[float, Field(ge=0, le=36_500)] = 60.0


class Journal(Table):
    retention_days: Positive = 30.0
    max_megabytes: Annotated[float, Field(gt=0, le=1e9)] = 1000.0
    checkpoint_scans: Annotated[int, Field(ge=10, le=1_000_000)] = 10_000
    backup_dir: Name | None = None
    backup_hours: Annotated[float, Field(ge=0.001, le=8784)] = 24.0
    backups_kept: Annotated[int, Field(ge=1)] = 7


class Tag(Table):
    range: Range
    unit: str = ""
    description: str = ""
    node: Node | None = None
    index: Annotated[int, Field(ge=0, lt=2**31)] | None = None
    raw_range: RawRange | None = None
    of: str | None = None

    @property
    def span(self) -> float:
        return self.range[1] - self.range[0]

    @property
    def scale(self) -> Scale | None:
        return Scale(self.raw_range, self.range) if self.raw_range else None

    @model_validator(mode="after")
    def _one_element(self) -> Self:
        if self.index is not None and not self.node:
            raise ValueError("index needs a node, which names the array")
        if self.index is not None and self.node and NodeAddress.parse(self.node).index:
            raise ValueError("the node names an element already; remove index")
        return self


class Reading(Tag):
    critical: bool | None = None
    max_step: Positive | None = None
    frozen_scans: Annotated[int, Field(ge=0)] = 0


class Laboratory(Table):
    interval_s: Positive
    delay_s: Annotated[float, Field(ge=0, le=1e7)] = 0.0


class Measurement(Reading):
    noise: Positive
    laboratory: Laboratory | None = None
    enabled: bool = True


class Disturbance(Reading):
    noise: NotNegative = 0.0


class Input(Tag):
    low: float | None = None
    high: float | None = None
    max_move: Positive | None = None
    move_weight: NotNegative | None = None
    target: float | None = None
    target_weight: NotNegative = 0.0
    linear_weight: float = 0.0
    readback: Node | None = None
    readback_raw_range: RawRange | None = None
    readback_tolerance: Positive | None = None
    cascade: Node | None = None
    cascade_value: NumberOrText = 1.0

    @property
    def readback_scale(self) -> Scale | None:
        return Scale(self.readback_raw_range, self.range) if self.readback_raw_range else self.scale

    @property
    def cascade_reading(self) -> float:
        """What a scan is given in cascade. A mode that is named by text reads 1, and others 0."""
        return 1.0 if isinstance(self.cascade_value, str) else self.cascade_value

    @model_validator(mode="after")
    def _a_read_back_to_scale(self) -> Self:
        if self.readback_raw_range and not self.readback:
            raise ValueError("readback_raw_range needs a readback node; otherwise use raw_range")
        return self


class SetpointChange(Table):
    at_s: Annotated[float, Field(ge=0, le=1e10)]
    value: float
    ramp_s: Annotated[float, Field(ge=0, le=1e10)] = 0.0


class Controlled(Table):
    setpoint: float | None = None
    ramp_per_s: Annotated[float, Field(ge=0, le=1e30)] | None = None
    schedule: list[SetpointChange] = Field(default_factory=list)
    weight: NotNegative | None = None
    linear_weight: float = 0.0
    low: float | None = None
    high: float | None = None
    limit_weight: NotNegative | None = None
    rank: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    alarm_band: Positive | None = None
    alarm_delay_s: Positive | None = None

    @property
    def moves(self) -> bool:
        """Whether its setpoint can move by itself."""
        return self.ramp_per_s is not None or bool(self.schedule)


class Loop(Table):
    input: str
    Kp: Positive
    tau_i_s: NotNegative
    tau_d_s: NotNegative = 0.0
    action: Literal["reverse", "direct"] = "reverse"


USUAL_HORIZON = 20
_LONGEST_HORIZON = 500  # as for any key that counts steps

HORIZON_KEYS = (
    *("prediction_horizon", "control_horizon"),
    *("move_interval", "move_blocks", "first_costed_step"),
)


class Controller(Table):
    type: Literal["nmpc", "pid", "none"] = "nmpc"
    prediction_horizon: Steps | None = None
    control_horizon: Steps | None = None
    move_interval: Steps | None = None
    move_blocks: Annotated[list[Steps], Field(min_length=1)] | None = None
    first_costed_step: Steps | None = None
    terminal_cost: bool | None = None
    max_iterations: Steps = 20
    tolerance: Annotated[float, Field(gt=0, le=0.1)] = 1e-3
    deadline_s: Annotated[float, Field(gt=0, le=86_400)] | None = None
    plan_scans: Annotated[int, Field(ge=0)] = 2
    robust: bool = False
    robust_sigmas: Annotated[float, Field(gt=0, le=10)] = 4.0
    loops: dict[str, Loop] = Field(default_factory=dict)

    @property
    def tunes_itself(self) -> bool:
        """Whether the horizon, and with it all that is not stated, is chosen from the model."""
        return self.type == "nmpc" and not any(getattr(self, key) for key in HORIZON_KEYS)

    @property
    def steps(self) -> int:
        """The horizon of a unit that does not tune itself; so too `moves`."""
        return self.prediction_horizon or sum(self.move_blocks or [USUAL_HORIZON])

    @property
    def moves(self) -> int:
        fitting = -(-self.steps // (self.move_interval or 1))
        return len(self.move_blocks or []) or self.control_horizon or fitting

    @model_validator(mode="after")
    def _within_the_horizon(self) -> Self:
        horizon = f"prediction_horizon = {self.steps}"
        if self.move_blocks and (self.control_horizon or self.move_interval):
            raise ValueError("move_blocks replaces control_horizon and move_interval; remove them")
        if (total := sum(self.move_blocks or [])) > min(self.steps, _LONGEST_HORIZON):
            most = horizon if self.prediction_horizon else f"the most, {_LONGEST_HORIZON}"
            raise ValueError(f"move_blocks add up to {total}, beyond {most}; shorten them")
        if (self.moves - 1) * (self.move_interval or 1) >= self.steps:
            raise ValueError(f"control_horizon = {self.moves} moves reach beyond {horizon}")
        if (self.first_costed_step or 1) > self.steps:
            raise ValueError(f"first_costed_step = {self.first_costed_step} is beyond {horizon}")
        return self


class Integrator(Table):
    method: Literal["auto", "rk4", "rosenbrock"] = "auto"
    substeps: Steps | None = None


class Estimator(Table):
    type: Filter = "ekf"
    particles: Annotated[int, Field(ge=20, le=20_000)] = 200
    process_noise: dict[str, NotNegative] = Field(default_factory=dict)
    disturbance_states: list[str] | None = None
    learned_parameters: list[str] | None = None
    response_scans: Annotated[float, Field(ge=1, le=10_000)] | None = None
    substitute_scans: Annotated[int, Field(ge=0)] = 10


class Explicit(Table):
    parameters: Annotated[list[str], Field(min_length=1)]
    threshold: Positive = 0.05
    scales: dict[str, Positive] = Field(default_factory=dict)
    window: Annotated[int, Field(ge=1, le=2000)] = 1
    newton_steps: Annotated[int, Field(ge=1, le=50)] = 5


class Bias(Table):
    sensors: Annotated[list[str], Field(min_length=1)]
    threshold: dict[str, Positive] = Field(default_factory=dict)
    walk: dict[str, Positive] = Field(default_factory=dict)


class Glr(Table):
    faults: list[str] = Field(default_factory=list)
    estimator: Filter | None = None
    window: Annotated[int, Field(ge=3, le=200)] = 30
    false_alarms_per_day: Annotated[float, Field(ge=1e-12)] = 0.01
    energy_threshold: Positive | None = None
    mean_threshold: Positive | None = None
    guard_threshold: Positive | None = None
    guard: bool = True
    abrupt: bool = False
    min_size: dict[str, NotNegative] = Field(default_factory=dict)
    walk: dict[str, NotNegative] = Field(default_factory=dict)
    steps_per_scan: Annotated[int, Field(ge=20)] = 100


class ModelError(Table):
    share: Annotated[float, Field(ge=0, le=1)] = 0.05
    parameters: dict[str, Spread] = Field(default_factory=dict)
    states: dict[str, Spread] = Field(default_factory=dict)


class Accommodation(Table):
    policy: Literal["automatic", "approval", "never"] | None = None
    largest: Positive | None = None


class Diagnosis(Table):
    explicit: Explicit | None = None
    bias: Bias | None = None
    glr: Glr | None = None
    drift: dict[str, Positive] = Field(default_factory=dict)

    @property
    def bank(self) -> Glr | None:
        """The GLR bank's settings. Any other method brings it in, as its guard."""
        return self.glr or (Glr() if self.explicit or self.bias else None)

    @property
    def fault_names(self) -> list[str]:
        names = [f"{name}_change" for name in self.explicit.parameters] if self.explicit else []
        names += [f"{tag}_bias" for tag in self.bias.sensors] if self.bias else []
        return list(dict.fromkeys(names + (self.glr.faults if self.glr else [])))


class UnitConfig(Table):
    version: Literal[1] = 1
    name: Name
    model: FileOrTable = "model.py"
    sample_time_s: Positive
    start_mode: Literal["monitor", "shadow", "manual", "auto"] = "shadow"
    return_after_shed: Literal["automatic", "operator"] = "operator"
    fault_tolerance: bool = True
    self_tuning: bool = False
    state_dir: Name | None = None
    hang_timeout_s: Annotated[float, Field(ge=1, le=86_400)] = 10.0
    plant: PlantLink = PlantLink()
    server: Server = Server()
    http: Http = Http()
    alarms: Alarms = Alarms()
    journal: Journal = Journal()
    parameters: dict[str, float] = Field(default_factory=dict)
    descriptions: dict[str, str] = Field(default_factory=dict)
    measurements: Annotated[dict[Name, Measurement], Field(min_length=1)]
    disturbances: dict[Name, Disturbance] = Field(default_factory=dict)
    inputs: dict[Name, Input] = Field(default_factory=dict)
    controlled: dict[str, Controlled] = Field(default_factory=dict)
    controller: Controller = Controller()
    integrator: Integrator = Integrator()
    estimator: Estimator = Estimator()
    model_error: ModelError = ModelError()
    diagnosis: Diagnosis = Diagnosis()
    accommodation: dict[str, Accommodation] = Field(default_factory=dict)
    uncertain: dict[str, Uncertain] = Field(default_factory=dict)
    classifier: Classifier | None = None
    fit: Fit = Fit()
    tune: Tune = Tune()
    self_tuner: SelfTuner = SelfTuner()
    evaluate: Evaluate = Evaluate()
    simulator: Simulator = Simulator()

    @property
    def only_monitors(self) -> bool:
        """Whether it has no controller, and so stays in Monitor and never writes to the plant."""
        return self.controller.type == "none"

    @model_validator(mode="before")
    @classmethod
    def _no_controller_for_nothing(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(controller := data.get("controller", {}), dict):
            idle = not (data.get("inputs") and data.get("controlled"))
            if idle or controller.get("type") == "none":
                return data | {"start_mode": "monitor", "controller": controller | {"type": "none"}}
        return data
