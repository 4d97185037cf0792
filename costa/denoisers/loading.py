"""One call for every denoiser."""

from pathlib import Path
from typing import TYPE_CHECKING

from costa.checks import check_positive
from costa.denoisers import remote
from costa.denoisers.kinds import OwnDenoiser
from costa.denoisers.provenance import remember_origin
from costa.denoisers.storage import read_denoiser
from costa.errors import CostaError

if TYPE_CHECKING:
    from deepinv.models import Denoiser

SHIPPED = ("anchor", "compact", "counted", "v1c")


def denoiser_names() -> tuple[str, ...]:
    from costa.denoisers.third_party.classical import CLASSICAL
    from costa.denoisers.third_party.pretrained import PRETRAINED

    return (*SHIPPED, *PRETRAINED, *CLASSICAL)


def locate(source: str | Path) -> Path:
    """The local file behind a shipped name, an address or a path."""
    if source in SHIPPED:
        return Path(__file__).parent / "weights" / f"{source}.safetensors"
    if str(source).startswith((remote.HUB, remote.WANDB)):
        return remote.download(str(source))
    path = Path(source).expanduser()
    if not path.exists() and not path.suffix:
        raise CostaError(f"unknown denoiser {str(source)!r}: pass a file, or one of {', '.join(denoiser_names())}")
    return path


def load_own(source: str | Path) -> OwnDenoiser:
    denoiser, header = read_denoiser(locate(source))
    remember_origin(denoiser, source, header)
    return denoiser.eval().requires_grad_(False)


def load_denoiser(name: str | Path, weights: str | Path | None = None, *, channels: int = 3) -> "Denoiser":
    """A frozen deepinv denoiser, called as `denoiser(x, sigma)`.

    Args:
        name: "anchor", "v1c" or "compact"; a third-party or classical one, such as "drunet" or "tv";
            or a checkpoint or export of ours, as a path, hf://owner/repo/file or wandb://entity/project/name:alias.
        weights: A file to use in place of the named denoiser's own weights.
        channels: 1 downloads a third-party network's grey weights, where it has any.
    """
    # Here, and not above: these import deepinv, which `costa restore` does without.
    from costa.denoisers.as_deepinv import as_deepinv
    from costa.denoisers.third_party.classical import CLASSICAL
    from costa.denoisers.third_party.pretrained import PRETRAINED, load_pretrained

    check_positive(channels=channels)
    if str(name) in PRETRAINED:
        if str(weights).startswith(remote.HUB):
            weights = remote.download(str(weights))
        return load_pretrained(str(name), weights, channels)
    if weights is not None and name not in SHIPPED:
        raise CostaError(f"{name} takes no weights; these do: {', '.join((*SHIPPED, *PRETRAINED))}")
    return CLASSICAL[str(name)]() if str(name) in CLASSICAL else as_deepinv(load_own(weights or name))
