"""The keys of unit.toml. docs/configuration.md describes each one."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from steadyloop.config.node_address import NodeAddress
from steadyloop.config.toml_file import Table


def _rising(pair: list[float]) -> list[float]:
    if len(pair) != 2:
        raise ValueError("give two numbers: [lowest, highest]")
    if pair[0] >= pair[1]:
        raise ValueError("the limits are crossed: the first must be below the second")
    if not 1e-30 <= pair[1] - pair[0] <= 1e30:
        raise ValueError("the span must lie between 1e-30 and 1e30")
    return pair


def _endpoint(url: str) -> str:
    try:
        parts = urlsplit(url)
        valid = parts.scheme == "opc.tcp" and bool(parts.hostname and parts.port)
    except ValueError:
        valid = False
    if not valid:
        raise ValueError("write it as opc.tcp://HOST:PORT")
    if "@" in parts.netloc:
        raise ValueError("an endpoint cannot hold a user name or password")
    return url


def _node(text: str) -> str:
    NodeAddress.parse(text)
    return text


def _name(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("a name must be printable and not blank")
    return text


Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Range = Annotated[list[float], AfterValidator(_rising)]
Endpoint = Annotated[str, AfterValidator(_endpoint)]
Node = Annotated[str, AfterValidator(_node)]
Name = Annotated[str, AfterValidator(_name)]
Steps = Annotated[int, Field(ge=1, le=500)]
PositiveRange = Annotated[list[Positive], AfterValidator(_rising)]
Order = Annotated[int, Field(ge=1, le=30)]
Distribution = Literal["normal", "uniform"]
Filter = Literal["ekf", "ukf", "particle"]
Role = Literal["none", "viewer", "operator", "engineer"]


class Secured(Table):
    certificate: Name | None = None
    private_key: Name | None = None
    trust_dir: Name | None = None

    @model_validator(mode="after")
    def _all_or_none(self) -> Self:
        if len({key is None for key in (self.certificate, self.private_key, self.trust_dir)}) > 1:
            raise ValueError("certificate, private_key and trust_dir go together; give all three")
        return self


class PlantLink(Secured):
    endpoint: Endpoint = "opc.tcp://127.0.0.1:4841"
    namespace: Name = "urn:steadyloop:plant"
    heartbeat: Node | None = None
    use_heartbeat: bool = True
    life_sign: Node | None = None
    life_sign_scans: Steps = 2
    timeout_s: Positive = 2.0
    channel_lifetime_s: Annotated[float, Field(ge=1, le=86_400)] = 3600.0
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = (
        "Basic256Sha256"
    )
    username: Name | None = None
    password_file: Name | None = None
    password_env: Name | None = None

    @model_validator(mode="after")
    def _a_safe_login(self) -> Self:
        if self.username and not self.certificate:
            raise ValueError("a username needs an encrypted channel; give a certificate too")
        if (self.password_file is not None) + (self.password_env is not None) != bool(
            self.username
        ):
            raise ValueError("a username goes with one of password_file and password_env")
        return self


class Limits(Table):
    sessions: Annotated[int, Field(ge=1, le=1000)] = 50
    subscriptions: Annotated[int, Field(ge=1)] = 200
    monitored_items: Annotated[int, Field(ge=1)] = 20_000
    message_kilobytes: Annotated[int, Field(ge=64, le=100_000)] = 4096


class Server(Secured):
    endpoint: Endpoint = "opc.tcp://127.0.0.1:4840"
    anonymous: Role = "viewer"
    allow_remote_anonymous_write: bool = False
    users_file: Name | None = None
    limits: Limits = Limits()

    @model_validator(mode="after")
    def _a_safe_login(self) -> Self:
        if self.users_file and not self.certificate:
            raise ValueError("users_file needs an encrypted channel; give a certificate too")
        return self


class Alarms(Table):
    on_delay_scans: Annotated[int, Field(ge=0)] = 1
    off_delay_scans: Annotated[int, Field(ge=0)] = 5


class Journal(Table):
    retention_days: Positive = 30.0
    max_megabytes: Annotated[float, Field(gt=0, le=1e9)] = 1000.0
    checkpoint_scans: Annotated[int, Field(ge=10, le=1_000_000)] = 10_000


class Http(Table):
    host: Name = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 9840

    @property
    def url(self) -> str:
        return (
            f"http://[{self.host}]:{self.port}"
            if ":" in self.host
            else f"http://{self.host}:{self.port}"
        )


class Tag(Table):
    range: Range
    unit: str = ""
    description: str = ""
    node: Node | None = None
    of: str | None = None

    @property
    def span(self) -> float:
        return self.range[1] - self.range[0]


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
    cascade: Node | None = None
    cascade_value: float = 1.0


class Controlled(Table):
    setpoint: float
    weight: NotNegative | None = None
    linear_weight: float = 0.0
    low: float | None = None
    high: float | None = None
    limit_weight: NotNegative | None = None


class Loop(Table):
    input: str
    Kp: Positive
    tau_i_s: NotNegative
    tau_d_s: NotNegative = 0.0
    action: Literal["reverse", "direct"] = "reverse"


class Controller(Table):
    type: Literal["nmpc", "pid"] = "nmpc"
    prediction_horizon: Steps = 20
    control_horizon: Steps | None = None
    move_interval: Steps = 1
    first_costed_step: Steps = 1
    max_iterations: Steps = 20
    tolerance: Annotated[float, Field(gt=0, le=0.1)] = 1e-3
    deadline_s: Annotated[float, Field(gt=0, le=86_400)] | None = None
    plan_scans: Annotated[int, Field(ge=0)] = 2
    loops: dict[str, Loop] = Field(default_factory=dict)

    @property
    def moves(self) -> int:
        return self.control_horizon or -(-self.prediction_horizon // self.move_interval)

    @model_validator(mode="after")
    def _within_the_horizon(self) -> Self:
        horizon = f"prediction_horizon = {self.prediction_horizon}"
        if (self.moves - 1) * self.move_interval >= self.prediction_horizon:
            raise ValueError(f"control_horizon = {self.moves} moves reach beyond {horizon}")
        if self.first_costed_step > self.prediction_horizon:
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
    response_scans: Annotated[float, Field(ge=1, le=10_000)] = 5.0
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


class Diagnosis(Table):
    explicit: Explicit | None = None
    bias: Bias | None = None
    glr: Glr | None = None
    drift: dict[str, Positive] = Field(default_factory=dict)

    @property
    def bank(self) -> Glr | None:
        """The GLR bank's settings. Two other methods bring it in, to decide between them."""
        return self.glr or (Glr() if self.explicit and self.bias else None)

    @property
    def fault_names(self) -> list[str]:
        names = [f"{name}_change" for name in self.explicit.parameters] if self.explicit else []
        names += [f"{tag}_bias" for tag in self.bias.sensors] if self.bias else []
        return list(dict.fromkeys(names + (self.glr.faults if self.glr else [])))


class Fit(Table):
    parameters: list[str] | None = None


class Uncertain(Table):
    mean: float | None = None
    spread: Positive
    distribution: Distribution = "normal"


class Classifier(Table):
    parameter: str
    signal: str
    levels: Annotated[list[float], Field(min_length=2, max_length=50)]
    spread: Positive
    hold_s: Annotated[float, Field(gt=0, le=1e7)]
    distribution: Distribution = "normal"
    means: list[float] | None = None
    spreads: list[Positive] | None = None
    relative_noise: NotNegative = 0.0
    window_s: Annotated[float, Field(ge=0, le=1e7)] = 0.0
    confidence: Annotated[float, Field(ge=0, lt=1)] = 0.75
    order: Order = 2

    @model_validator(mode="after")
    def _one_for_each_level(self) -> Self:
        if len(set(self.levels)) < len(self.levels):
            raise ValueError("levels must all differ")
        for key, values in (("means", self.means), ("spreads", self.spreads)):
            if values is not None and len(values) != len(self.levels):
                raise ValueError(f"{key} has {len(values)} values for {len(self.levels)} levels")
        return self


class Weights(Table):
    quality: NotNegative = 1.0
    quality_variability: NotNegative = 1.0
    operating_cost: NotNegative = 1.0
    input_variability: NotNegative = 1.0
    overlap: NotNegative = 1.0


class Tune(Table):
    loop: str | None = None
    Kp: PositiveRange | None = None
    tau_i_s: PositiveRange | None = None
    setpoint: Range | None = None
    quality_target: float | None = None
    quality_scale: Positive | None = None
    weights: Weights = Weights()
    slowest_s: Positive | None = None


class SelfTuner(Table):
    loop: str | None = None
    Kp: Annotated[list[Positive], Field(min_length=1, max_length=15)] | None = None
    tau_i_s: Annotated[list[Positive], Field(min_length=1, max_length=15)] | None = None
    horizon: Annotated[int, Field(ge=1, le=10_000)] = 100
    interval: Annotated[int, Field(ge=1, le=100)] = 10
    error_weight: NotNegative = 1.0
    input_weight: NotNegative = 1.0
    discount: Annotated[float, Field(gt=0, le=1)] = 1.0
    probabilities: Literal["adaptive", "fixed"] = "adaptive"
    track: bool = True
    order: Order = 2


class Simulator(Table):
    start: dict[str, float] = Field(default_factory=dict)
    mismatch: dict[str, float] = Field(default_factory=dict)
    noise: dict[str, NotNegative] = Field(default_factory=dict)
    process_noise: dict[str, NotNegative] = Field(default_factory=dict)
    watchdog_scans: Positive = 5.0
    demo_speed: Positive = 1.0


class UnitConfig(Table):
    version: Literal[1] = 1
    name: Name
    model: str = "model.py"
    sample_time_s: Positive
    start_mode: Literal["monitor", "shadow", "manual", "auto"] = "shadow"
    return_after_shed: Literal["automatic", "operator"] = "operator"
    fault_tolerance: bool = True
    self_tuning: bool = False
    state_dir: Name | None = None
    plant: PlantLink = PlantLink()
    server: Server = Server()
    http: Http = Http()
    alarms: Alarms = Alarms()
    journal: Journal = Journal()
    parameters: dict[str, float] = Field(default_factory=dict)
    measurements: Annotated[dict[Name, Measurement], Field(min_length=1)]
    disturbances: dict[Name, Disturbance] = Field(default_factory=dict)
    inputs: dict[Name, Input]
    controlled: Annotated[dict[str, Controlled], Field(min_length=1)]
    controller: Controller = Controller()
    integrator: Integrator = Integrator()
    estimator: Estimator = Estimator()
    diagnosis: Diagnosis = Diagnosis()
    uncertain: dict[str, Uncertain] = Field(default_factory=dict)
    classifier: Classifier | None = None
    fit: Fit = Fit()
    tune: Tune = Tune()
    self_tuner: SelfTuner = SelfTuner()
    simulator: Simulator = Simulator()
