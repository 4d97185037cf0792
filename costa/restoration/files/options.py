"""The flags of `costa restore`, and what can be refused before the seconds that torch takes to import."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Literal

from costa.checks import check_iterations, check_noise_level, check_positive
from costa.errors import CostaError
from costa.images.cropping import parse_crop
from costa.images.formats.extras import missing
from costa.images.formats.kernel_files import check_kernel_file
from costa.images.formats.kernel_writing import check_kernel_writable
from costa.images.formats.npy import peek
from costa.images.formats.table import suffix_of
from costa.images.reading import check_size
from costa.images.regions.held import Held
from costa.images.regions.lazy import LazyStack
from costa.images.regions.opening import open_lazily
from costa.operators.kernels.spec import check_spec

# What can be written a region at a time, and how far it may then be enlarged.
BY_REGION, MOST_SCALE = (".zarr", ".npy", ".tif", ".tiff", ".ome.tif", ".ome.tiff"), 8
SMALLEST_BLOCK = 10_000


@dataclass(frozen=True)
class Options:
    kernel: str | Sequence[str] | None = None  # one, or one for each channel
    scale: float = 1
    noise: float | None = None
    denoiser: str = "compact"
    weights: str | None = None
    solver: str | None = None
    iterations: int | None = None
    boundary: Literal["auto", "circular"] = "auto"
    sampling: Literal["centre", "corner"] | None = None
    mri: bool = False
    mask: Path | None = None
    report: bool = False
    overwrite: bool = False
    device: str | None = None
    kernel_size: int | None = None
    save_kernel: Path | None = None
    anchor: str = "anchor"
    skip_existing: bool = False
    spacing: tuple[float, ...] | None = None  # (Z, Y, X) or (Y, X), in micrometres
    dtype: str | None = None
    maps: Path | None = None
    traj: Path | None = None
    ct: bool = False
    centre: float | None = None
    angles: str | None = None
    flats: Path | None = None
    darks: Path | None = None
    block: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    crop: str | None = None
    residual: Path | None = None
    uncertainty: Path | None = None
    exact_kernel: bool = False
    resolution: tuple[float, ...] | None = None  # one full width at half height, or (Y, X) or (Z, Y, X), in pixels

    def check(self) -> None:
        check_positive(scale=self.scale)
        if self.scale < 1:
            raise CostaError(f"--scale enlarges, so it must be at least 1, not {self.scale:g}")
        if not all(map(str.strip, self.kernels)):
            raise CostaError("--kernel is empty: give gaussian:STD, disc:RADIUS, a file or auto, or leave it out")
        if self.overwrite and self.skip_existing:
            raise CostaError("--overwrite replaces existing files and --skip-existing keeps them: pass only one")
        check_iterations(iterations=self.iterations)
        check_noise_level(self.noise or 0, "--noise")
        if self.mri and self._degraded:
            raise CostaError("--mri takes neither --kernel nor --scale")
        if not self.mri and (self.maps or self.traj or self.dtype == "complex64"):
            raise CostaError("--maps, --traj and --dtype complex64 go with --mri")
        self._check_ct()
        if "auto" in self.kernels and len(self.kernels) > 1:
            raise CostaError("--kernel auto finds one kernel for all channels, so it takes no other --kernel")
        if self.kernel_size is not None and "auto" not in self.kernels:
            raise CostaError("--kernel-size must go with --kernel auto")
        if self.save_kernel and not self.kernels:
            raise CostaError("--save-kernel needs a --kernel to save")
        if "auto" in self.kernels and self.scale > 1:
            raise CostaError("--kernel auto takes no --scale: deblur first, and then enlarge the result")
        if self.mask and not self.mask.is_file():
            raise CostaError(f"cannot read the mask {self.mask}: no such file")
        self._check_workers()
        self._check_crop()
        if self.resolution and (self.mri or self.ct):
            raise CostaError("--resolution is for images, so it takes neither --mri nor --ct")
        if self.uncertainty and (self.mri or self.ct):
            raise CostaError("--uncertainty needs a restorer that gives one, and none does for --mri or --ct")
        for spec in self.kernels:
            check_spec(spec)
            check_kernel_file(spec)
        if self.save_kernel:
            check_kernel_writable(self.save_kernel)

    def flags(self) -> Iterator[tuple[str, ...]]:
        """Each that is not at its default, with its value if it takes one."""
        for field in fields(self):
            if (value := getattr(self, field.name)) != field.default:
                flag = f"--{field.name.replace('_', '-')}"
                for each in self.kernels if field.name == "kernel" else [value]:
                    text = ",".join(map(str, each)) if isinstance(each, tuple) else str(each)
                    yield (flag,) if each is True else (flag, text)

    def _check_crop(self) -> None:
        if self.crop is not None and parse_crop(self.crop) and (self.mri or self.ct):
            raise CostaError("--crop is for images, so it takes neither --mri nor --ct")
        if self.crop is not None and self.scale % 1:
            raise CostaError("--crop takes only a whole --scale")

    def _check_ct(self) -> None:
        if not self.ct and (self.centre is not None or self.angles or self.flats or self.darks):
            raise CostaError("--centre, --angles, --flats and --darks go with --ct")
        if self.ct and (self.mri or self.mask or self._degraded or self.dtype not in (None, "float32")):
            raise CostaError("--ct takes no --dtype but float32, and none of --mri, --mask, --kernel and --scale")
        if (self.ct or self.traj) and (advice := missing("nufft")):
            raise CostaError(advice)

    def _check_workers(self) -> None:
        if self.block is not None and self.block < SMALLEST_BLOCK:
            raise CostaError(f"--block counts all of a block's voxels, and the least is {SMALLEST_BLOCK}")
        if self.workers is not None and self.workers < 1:
            raise CostaError(f"--workers must be at least 1, not {self.workers}")
        if self.workers and self.scheduler is not None:
            raise CostaError("--workers starts workers here and --scheduler uses others: pass only one")
        if self.scheduler is not None and not self.scheduler.strip():
            raise CostaError("--scheduler is empty: give an address such as tcp://HOST:8786")
        if self.uses_workers and (advice := missing("dask")):
            raise CostaError(advice)

    def check_source(self, source: Path, output: Path) -> None:
        """From the file's header."""
        if not (self.ct or self.is_kspace(source)):
            self._check_size(source, output)
        elif self._degraded or self.crop:
            raise CostaError(f"{source} is k-space, which takes neither --kernel nor --scale nor --crop")

    def _check_size(self, source: Path, output: Path) -> None:
        try:
            check_size(source, 1 if self.crop else self.scale)
        except CostaError as error:
            if self.crop and open_lazily(source):
                return
            if (obstacle := self._needs_memory(output)) and self.scale <= MOST_SCALE and open_lazily(source):
                raise CostaError(f"{error} with {obstacle}, and there is none without") from error
            if not self.by_region(source, output):
                raise

    def _needs_memory(self, output: Path) -> str | None:
        """What, if anything, takes a file that is held whole."""
        obstacles = {
            f"a {suffix_of(output)} as the output": suffix_of(output) not in BY_REGION,
            "--mri": self.mri,
            "--ct": self.ct,
            "--boundary circular": self.boundary == "circular",
            "that --scale": self.scale > MOST_SCALE or self.scale % 1,
        }
        return next((name for name, present in obstacles.items() if present), None)

    def by_region(self, source: Path, output: Path, held: Held | None = None) -> LazyStack | None:
        """The source, if this job can read it a region at a time."""
        if not (self.crop or self.writes_by_region(output)):
            return None
        return held.lazily() if held else open_lazily(source)

    def writes_by_region(self, output: Path) -> bool:
        return not self._needs_memory(output)

    @property
    def extras(self) -> dict[str, Path]:
        """The further images of a result that are to be written."""
        return {name: path for name in ("residual", "uncertainty") if (path := getattr(self, name))}

    @property
    def side_outputs(self) -> dict[str, Path]:
        """By flag, the files that belong to one input, and are written besides its result."""
        return {f"--{name}": path for name, path in {"save-kernel": self.save_kernel, **self.extras}.items() if path}

    @property
    def uses_workers(self) -> bool:
        return self.scheduler is not None or (self.workers or 1) > 1

    @property
    def kernels(self) -> tuple[str, ...]:
        return (self.kernel,) if isinstance(self.kernel, str) else tuple(self.kernel or ())

    @property
    def centres(self) -> bool:
        """Whether a sample lies in the middle of its cell. Simulations, with circular borders, take its corner."""
        return self.sampling == "centre" if self.sampling else self.boundary != "circular"

    def is_kspace(self, source: Path) -> bool:
        """With a mask, an array that can be k-space is taken for it, with or without --mri."""
        if self.mri or self.mask is None or (header := peek(source)) is None:
            return self.mri
        shape, kind = [length for length in header[0] if length > 1], header[1].kind
        return kind == "c" or (kind == "f" and len(shape) == 3 and 2 in shape[::2] and not self._degraded)

    @property
    def _degraded(self) -> bool:
        return bool(self.kernel) or self.scale > 1
