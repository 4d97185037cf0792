"""The networks that the cases need, loaded once and before any work."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from deepinv.models import Reconstructor
from torchmetrics import Metric

from costa.baselines.registry import BASELINES
from costa.class_specs import built
from costa.datasets.locate import find_file
from costa.denoisers.loading import load_own
from costa.denoisers.third_party.state_dicts import WeightsUnavailable
from costa.errors import CostaError
from costa.evaluation.black_box import BlackBox
from costa.evaluation.case import Case
from costa.local_modules import PYTHON
from costa.simulation.own_physics import seeded


class Models:
    def __init__(self, cases: Iterable[Case]) -> None:
        self._loaded: dict[Any, Any] = {}
        self.reconstructors: dict[str, Reconstructor] = {}
        self.metrics: dict[str, Metric] = {}
        for case in cases:
            if case.reconstructor is not None and case.method not in self.reconstructors:
                with seeded(0):  # random weights must be the same in every process
                    model = built(case.reconstructor, f"reconstructors.{case.method}", Reconstructor)
                self.reconstructors[case.method] = model.eval()
            if case.metrics and not self.metrics:
                self.metrics = {name: built(spec, f"metrics.{name}", Metric) for name, spec in case.metrics.items()}
            if case.anchor:
                self._load_anchor(case.anchor.denoiser, case.xi)
            if case.black_box and self._slot(case) not in self._loaded:
                self._loaded[self._slot(case)] = self._load(case.black_box, *self._slot(case)[1:])

    def _load_anchor(self, name: str, xi: float) -> None:
        if name not in self._loaded:
            self._loaded[name] = BlackBox(name).load() if name.startswith(PYTHON) else load_own(name)
        if not hasattr(denoiser := self._loaded[name], "kappa"):
            raise CostaError(f"{name} is not contractive, so it cannot be an anchor")
        if xi <= denoiser.kappa:
            raise CostaError(f"xi must exceed the kappa of {name}, {denoiser.kappa:.4f}, not be {xi:g}")

    @staticmethod
    def _slot(case: Case) -> tuple[Any, bool, int]:
        return case.black_box, case.method in BASELINES, 1 if case.problem.acceleration else case.colours

    @staticmethod
    def _load(black_box: BlackBox, is_baseline: bool, channels: int) -> Any:
        try:
            if is_baseline:
                weights = black_box.weights and find_file(black_box.weights)
                return BASELINES[black_box.name](weights=weights, channels=channels)
            return black_box.load(channels)
        except WeightsUnavailable as error:
            warnings.warn(f"the cells of {black_box.name} stay empty. {error}", stacklevel=1)
            return None

    def can_run(self, case: Case) -> bool:
        return case.black_box is None or self._loaded[self._slot(case)] is not None

    def black_box(self, case: Case, device: torch.device) -> Any:
        return self._loaded[self._slot(case)].to(device)

    def contractive(self, name: str, device: torch.device) -> Any:
        return self._loaded[name].to(device)
