"""k-space that was shifted otherwise than fftshift(fft2(ifftshift(image))), put into that convention."""

from dataclasses import dataclass

import numpy as np

_AXES = ("rows", "columns")
# The evidence is a logarithm of how much more the middle looks like the image's border than the border does.
SURE, DOUBTFUL = np.log(2.5), np.log(1.6)


@dataclass(frozen=True)
class Shifted:
    samples: np.ndarray
    mask: np.ndarray
    notes: list[str]
    warnings: list[str]


def put_right(samples: np.ndarray, mask: np.ndarray) -> Shifted:
    """The last two axes are k-space. Any others, such as coils and slices, were all shifted alike."""
    notes, warnings, shape = [], [], samples.shape[-2:]
    brightest = np.unravel_index(np.abs(samples).argmax(), samples.shape)[-2:]
    cornered = [axis for axis, length in enumerate(shape) if abs(brightest[axis] - length / 2) > length / 4]
    if cornered:
        samples, mask = (np.fft.fftshift(each, [axis - 2 for axis in cornered]) for each in (samples, mask))
        notes.append(f"its low frequencies were at the edge, so fftshift was applied to its {_named(cornered)}")
    image = np.fft.fftshift(
        np.sqrt(sum(np.abs(np.fft.ifft2(np.complex128(k))) ** 2 for k in samples.reshape(-1, *shape)))
    )
    evidence = [_split(image), _split(image.T)]
    # Nearly always, both axes were treated alike. And who left out one shift has left out the other.
    alike = max(evidence) > SURE or sum(evidence) > 1.5 * SURE
    split = [axis for axis in (0, 1) if evidence[axis] > (-DOUBTFUL if alike or axis in cornered else SURE)]
    if split:
        for axis in split:
            length = shape[axis]
            turns = (np.arange(length) - length // 2) * (length // 2) / length
            samples = samples * np.expand_dims(np.exp(2j * np.pi * turns), 1 - axis)
        notes.append(f"its image had its centre at the edge, so ifftshift was applied to the image's {_named(split)}")
    elif max(*evidence, sum(evidence)) > DOUBTFUL:
        warnings.append(
            "if the result has its halves swapped, the k-space lacks a shift: apply ifftshift to the result"
        )
    return Shifted(samples, mask, notes, warnings)


def is_off_the_grid(samples: np.ndarray) -> bool:
    """Whether the lines are spokes or spirals: each has one high peak, the same, where it passes the centre."""
    sizes = np.abs(samples).reshape(-1, *samples.shape[-2:]).max(0)
    for lines in (sizes[sizes.any(1)], sizes.T[sizes.any(0)]):
        peaks = lines.max(1)
        if len(lines) > 1 and np.quantile(peaks, 0.2) > max(0.6 * peaks.max(), 5 * np.median(lines[lines > 0])):
            return True
    return False


def _named(axes: list[int]) -> str:
    return " and ".join(_AXES[axis] for axis in axes)


def _split(image: np.ndarray) -> float:
    """Positive if the rows are swapped by halves.

    An image's border is empty, if it shows an object, or else a jump from one side to the other.
    """
    length = len(image)
    middle, reach = length // 2, max(length // 32, 1)
    brightness = np.sqrt(np.square(image).mean(1))
    edge, centre = (brightness.take(np.arange(at - reach, at + reach), mode="wrap").mean() for at in (0, middle))
    floor = 0.1 * brightness.max()
    # jumps[n] is the change from row n − 1 to row n.
    jumps = np.abs(image - np.roll(image, 1, 0)).mean(1)
    usual = np.quantile(jumps, 0.75) + 1e-6 * floor
    seam = np.log(max(jumps[middle], usual) / max(jumps[0], usual))
    darkness = np.log((edge + floor) / (centre + floor))
    return float(seam + darkness)
