"""One method on one measurement: the unit of work that is shared out, stored and resumed."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Literal

from costa.checks import check_noise_level, check_positive
from costa.class_specs import leaves
from costa.datasets.locate import find_file
from costa.denoisers.loading import SHIPPED, denoiser_names, locate
from costa.evaluation.black_box import BlackBox
from costa.local_modules import PYTHON
from costa.operators.kernels.generated import is_generated
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver

Start = Literal["default", "zeros", "ones", "uniform", "normal", "clean"]
FILE_SUFFIXES = (".npy", ".pth", ".pt", ".ckpt", ".safetensors", ".tar")


@dataclass(frozen=True)
class AnchorSpec:
    """The arguments of `costa.Anchor`; without sigma and rho, it picks its own."""

    denoiser: str = "anchor"
    kind: Literal["S", "R", "D"] = "S"
    sigma: float | None = None
    rho: float | None = None

    def __post_init__(self) -> None:
        check_noise_level(self.sigma or 0)
        check_positive(rho=self.rho)


def _digest(content: object) -> str:
    return hashlib.sha256(content if isinstance(content, bytes) else json.dumps(content).encode()).hexdigest()


@cache
def _file_digest(path: Path, modified: int) -> str:
    return _digest(path.read_bytes())


def _content(spec: str | None) -> str | None:
    """What a name stands for today, if it is a local file."""
    if spec is None or "://" in spec or spec.startswith(PYTHON) or is_generated(spec):
        return None
    if spec in denoiser_names() and spec not in SHIPPED:
        return None
    path = locate(spec) if spec in SHIPPED else Path(find_file(spec))
    path = path if path.is_file() else Path(str(path).rpartition(":")[0])
    return _file_digest(path, path.stat().st_mtime_ns)


@dataclass(frozen=True)
class Case:
    image: Path
    crop: int | None
    colours: int
    problem: Problem
    method: str
    iterations: int
    seed: int
    solver: Solver | None = None
    black_box: BlackBox | None = None
    anchor: AnchorSpec | None = None
    start: Start = "default"
    xi: float = 1.0
    resize: int | None = None
    reconstructor: dict | None = field(default=None, hash=False)
    metrics: dict[str, dict] | None = field(default=None, hash=False)

    @property
    def noise_seed(self) -> int:
        """Its own for each image and problem, and the same for every method that they are given to."""
        kernel = self.problem.kernel and Path(self.problem.kernel).name
        return int(
            _digest([self.seed, self.image.name, kernel, self.problem.scale, self.problem.acceleration])[:15],
            16,
        )

    @property
    def key(self) -> str:
        """Changes with any setting or input file, so a stored result is never taken for another case's."""
        files = [str(self.image), self.problem.kernel, self.anchor.denoiser if self.anchor else None]
        if self.black_box:
            files += [
                self.black_box.weights,
                self.black_box.name if self.solver or self.method in ("denoise", "restore_with") else None,
            ]
        files += ["anchor", "compact"] if self.method in ("restore", "restore_with", "refereed", "converged") else []
        named = leaves([self.problem.physics, self.problem.physics_generator, self.reconstructor, self.metrics])
        files += [value for _, value in named if str(value).endswith(FILE_SUFFIXES) and "://" not in value]
        # A setting that a later release adds is None here, and must not change the key.
        settings = asdict(self, dict_factory=lambda pairs: {key: value for key, value in pairs if value is not None})
        return _digest([settings | {"image": self.image.name}, [_content(file) for file in files]])[:24]
