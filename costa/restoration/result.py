"""What restoring gives, and how the results of blocks, channels and images are joined."""

from base64 import b64encode
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.measurement.measurement import Measurement, RestorerName
from costa.restoration.figures import Figures, merged, photon_noise_of

# The images of a result.
LIKE_X, LIKE_Y = ("x", "p", "uncertainty"), ("residual", "fitted")


@dataclass(frozen=True)
class Details:
    """For the command's record and report. No part of the public API."""

    blocks: int = 1
    rms_bound: float | None = None  # of the worst block
    inspected: Measurement | None = None  # of the noisiest image or channel, without its y
    y: Any = None  # as the caller of `restore` gave it


@dataclass(frozen=True, kw_only=True)
class Restoration:
    x: Tensor
    p: Tensor  # a safe estimate: the anchor's fixed point, or else plain Richardson–Lucy
    noise: Tensor  # (B,): as given, or as estimated
    residual: Any = None  # like y: y − Ax in standard deviations of the noise, and 0 where y is missing or masked
    uncertainty: Tensor | None = None  # like x: each pixel's standard error, if the restorer gives one
    fitted: Tensor | None = field(default=None, repr=False)  # Ax: a restorer gives it, and gets the residual for it
    iterations: int = 0
    restorer: RestorerName | None = None  # photon-limited if any image was; None if all were flat
    settings: dict[str, Any] = field(default_factory=lambda: {"solver": None})  # likewise
    # These four are None unless every image was restored around an anchor.
    eta: Tensor | None = None  # (iterations, B): of the worst block, and 0 once an image has stopped
    theta: Tensor | None = None  # (iterations, B)
    black_box_share: Tensor | None = None  # (B,): the weight of the black box in x; the rest is the anchor's
    bound: Tensor | None = None  # (B,): ‖x − p‖ is at most this
    notes: list[str] = field(default_factory=list)  # what was found and dealt with
    warnings: list[str] = field(default_factory=list)  # what may be wrong with the result
    details: Details = field(default=Details(), repr=False)

    @property
    def images(self) -> dict[str, Tensor]:
        """Those that it has. An empty one was not wanted."""
        named = {name: getattr(self, name) for name in (*LIKE_X, *LIKE_Y)}
        return {name: image for name, image in named.items() if image is not None and image.numel()}

    def with_images(self, change: Callable[[str, Tensor], Any]) -> Self:
        return replace(self, **{name: change(name, image) for name, image in self.images.items()})

    def _repr_png_(self) -> bytes | None:
        from costa.restoration.showing import as_png  # matplotlib is slow to import

        return None if self.details.y is None else as_png(self)

    def _repr_html_(self) -> str | None:
        """For a notebook: the input, the result and the residual, and under them what was found."""
        if (png := self._repr_png_()) is None:
            return None
        levels = ", ".join(f"{level:.4g}" for level in self.noise.tolist())
        lines = [f"noise level {levels}, {self.iterations} iterations", *self.notes]
        items = "".join(f"<li>{escape(line)}</li>" for line in (*lines, *(f"warning: {w}" for w in self.warnings)))
        source = f"data:image/png;base64,{b64encode(png).decode()}"
        return f'<img alt="input, result and residual" src="{source}"><ul>{items}</ul>'

    def figures(self) -> Figures:
        """For one image."""
        inspected = self.details.inspected
        return Figures(
            restorer=self.restorer,
            noise=self.noise.item(),
            iterations=self.iterations,
            tiles=self.details.blocks,
            black_box_share=None if self.black_box_share is None else self.black_box_share.item(),
            rms_bound=self.details.rms_bound,
            unmeasured={} if inspected is None else {str(cause): n for cause, n in inspected.left_out.items()},
            photon_noise=None if inspected is None else photon_noise_of(inspected),
            notes=self.notes,
            warnings=self.warnings,
            settings=self.settings,
        )


def _anchored(parts: Sequence[Restoration], reduce: Callable[[str, Tensor], Tensor]) -> dict[str, Any]:
    """The stabilizer's figures, if all that was solved has them. `reduce` has the parts on the last axis."""
    solved = [part for part in parts if part.iterations]
    if not solved or any(part.eta is None for part in solved):
        return {}
    steps, joined = max(part.iterations for part in solved), {}
    for name in ("eta", "theta", "black_box_share", "bound"):
        like = getattr(solved[0], name)
        values = [getattr(part, name) if part.iterations else torch.zeros_like(like) for part in parts]
        if like.ndim == 2:
            values = [pad(trace, (0, 0, 0, steps - len(trace))) for trace in values]
        joined[name] = reduce(name, torch.cat(values, dim=-1))
    return joined


def concatenated(parts: Sequence[Restoration], dim: int) -> dict[str, Any]:
    """The images that all have, of a batch (dim 0) or of channels (dim 1)."""
    shared = [name for name in parts[0].images if all(name in part.images for part in parts)]
    return {name: torch.cat([getattr(part, name) for part in parts], dim) for name in shared}


def _joined(parts: Sequence[Restoration], figures: Figures, **fields: Any) -> Restoration:
    fields.setdefault("p", parts[0].p)
    noisiest = max(parts, key=lambda part: part.noise.item())
    details = Details(figures.tiles, figures.rms_bound, noisiest.details.inspected)
    return Restoration(
        iterations=figures.iterations, restorer=figures.restorer, settings=figures.settings, details=details, **fields
    )


def of_one_image(parts: Sequence[Restoration], **images: Tensor) -> Restoration:
    """From those of its blocks or channels."""
    figures = merged([part.figures() for part in parts])

    def of_the_whole(name: str, values: Tensor) -> Tensor:
        if name == "bound":
            return values.double().norm()[None].to(values)
        return values.new_tensor([figures.black_box_share]) if values.ndim == 1 else values.amax(1, keepdim=True)

    noise, lines = parts[0].noise.new_tensor([figures.noise]), {"notes": figures.notes, "warnings": figures.warnings}
    return _joined(parts, figures, **images, noise=noise, **lines, **_anchored(parts, of_the_whole))


def of_a_batch(parts: Sequence[Restoration]) -> Restoration:
    if len(parts) == 1:
        return parts[0]
    return _joined(
        parts,
        merged([part.figures() for part in parts]),
        **concatenated(parts, 0),
        noise=torch.cat([part.noise for part in parts]),
        notes=[f"image {index}: {line}" for index, part in enumerate(parts) for line in part.notes],
        warnings=[f"image {index}: {line}" for index, part in enumerate(parts) for line in part.warnings],
        **_anchored(parts, lambda _, values: values),
    )
