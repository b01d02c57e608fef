"""The parts of a scan that rest on polynomial chaos: the classifier and the self-tuner."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.control.self_tuner import SelfTuner, TunerSettings, TunerState
from steadyloop.diagnosis.classifier import Classification, Classifier
from steadyloop.estimation.interface import Sample
from steadyloop.model.arrays import Array
from steadyloop.scan.accommodation import Picture
from steadyloop.scan.loop_models import LoopModels
from steadyloop.scan.settings import FROZEN

_LATE = 0.5  # of the period
_AROUND = (0.5, 0.7, 1.0, 1.4, 2.0)  # the default table, times the configured gains
_DRIFT = 0.01  # of its span: how far a measured disturbance or idle input moves before it counts
_SMOOTHING = 40  # scans, so that its noise does not count


class Adaptation:
    def __init__(self, spec: UnitSpec, settings: Mapping[str, float]) -> None:
        self._spec, config = spec, spec.config
        self._classifier = self._tuner = None
        self.classification: Classification | None = None
        self.tuner_state: TunerState | None = None
        if not (config.classifier or config.self_tuning):
            return
        self._models = LoopModels(spec)
        self._w, self._tuning = spec.process.w_nominal, self._models.tuning(settings)
        self._smooth, self._slack = self._w, np.zeros(len(self._w))
        self._slack[: spec.process.parameters.start] = [
            _DRIFT * entry.span for entry in (*spec.inputs.values(), *spec.disturbances.values())
        ]
        self._slack[self._models.loop.inputs] = np.inf
        if entry := config.classifier:
            window = max(round(entry.window_s / config.sample_time_s), 1)
            with spec.blame("classifier"):
                self._classifier = Classifier(
                    *self._models.levels(entry), window, entry.confidence, self._w, self._tuning
                )
            self.classification = self._classifier.result
        if config.self_tuning:
            self._number = self._models.number_of(config.self_tuner.loop)
            self._tag = self._models.tag_of(self._number)
            tuner_settings = self._tuner_settings()
            with spec.blame("self_tuner"):
                self._tuner = SelfTuner(self._models.loop, tuner_settings, self._w, self._tuning)
            self.tuner_state, self._due_in = TunerState.STANDING_BY, 0

    @property
    def stable_gains(self) -> Array:
        """The self-tuner's table after screening, as (Kp, tau_i) rows."""
        return np.abs(self._tuner.stable_gains) if self._tuner else np.zeros((0, 2))

    def configure(self, settings: Mapping[str, float]) -> None:
        if self._classifier or self._tuner:
            self._tuning = self._models.tuning(settings)

    def stand_by(self) -> None:
        """For a scan with no data."""
        if self.classification:
            self.classification = self.classification._replace(holding=True)
        if self._tuner and self.tuner_state is not TunerState.FROZEN:
            self.tuner_state = TunerState.STANDING_BY

    def step(
        self, sample: Sample, picture: Picture, settings: Mapping[str, float], in_control: bool
    ) -> dict[str, float]:
        """Returns the settings that the self-tuner wants changed."""
        if not (self._classifier or self._tuner):
            return {}
        smooth = self._smooth + (sample.w_now - self._smooth) / _SMOOTHING
        self._smooth = np.where(self._slack > 0, smooth, sample.w_now)
        if (np.abs(self._smooth - self._w) > self._slack).any():
            self._w = self._smooth
        u = sample.w_now[self._spec.process.inputs]
        if self._classifier:
            if not in_control:
                self._classifier.hold()
            self.classification = self._classifier.step(
                np.hstack([u, picture.y]), self._w, self._tuning
            )
        if self._tuner is None:
            return {}
        if sample.elapsed > 1 or sample.delay > _LATE:
            self.tuner_state = TunerState.LATE
            return {}
        self._tuner.work(self._w, self._tuning)
        self._due_in -= 1
        if settings[FROZEN] or not in_control or self._tuner.late:
            idle = TunerState.LATE if in_control else TunerState.STANDING_BY
            self.tuner_state = TunerState.FROZEN if settings[FROZEN] else idle
        elif self._due_in <= 0:
            self._due_in = self._spec.config.self_tuner.interval
            return self._retune(self._tuner, picture, u)
        return {}

    def _retune(self, tuner: SelfTuner, picture: Picture, u: Array) -> dict[str, float]:
        loop, estimate, gains = self._models.loop, picture.estimate, None
        if estimate:
            try:
                gains = tuner.choose(
                    estimate.x, u[loop.inputs], estimate.y[loop.sensors], estimate.w, self._tuning
                )
            except np.linalg.LinAlgError:
                gains = None
        self.tuner_state = TunerState.FAILED if gains is None else TunerState.TUNING
        if gains is None:
            return {}
        return {
            f"Tuning.{self._tag}_Kp": abs(float(gains[0])),
            f"Tuning.{self._tag}_tau_i": float(gains[1]),
        }

    def _tuner_settings(self) -> TunerSettings:
        spec, config = self._spec, self._spec.config.self_tuner
        loop = spec.config.controller.loops[self._tag]
        Kp = config.Kp or [factor * loop.Kp for factor in _AROUND]
        tau_i = config.tau_i_s or [factor * loop.tau_i_s for factor in _AROUND]
        basis, slots, means, spreads = self._models.uncertain(config.order)
        return TunerSettings(
            loop=self._number,
            table=np.array([*product(Kp, tau_i)]) * [self._models.sign_of(self._tag), 1.0],
            basis=basis,
            slots=slots,
            means=means,
            spreads=spreads,
            interval=config.interval,
            stages=max(round(config.horizon / config.interval), 1),
            alpha=config.error_weight / spec.tags[self._tag].span ** 2,
            beta=config.input_weight / spec.tags[loop.input].span ** 2,
            discount=config.discount,
            fixed_probabilities=config.probabilities == "fixed",
            track=config.track,
        )
