"""What the estimate says about one picture."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

Verdict = Literal["blurred", "sharp", "featureless", "uneven", "lights"]


@dataclass(frozen=True)
class Finding:
    kernel: Tensor  # (h, w), on the CPU; the identity unless the verdict is "blurred"
    verdict: Verdict
    error: float = 0.0  # the expected L2 error of the kernel, over its norm
    confirmed: bool = True  # by the edges, as well as by the spectrum

    @classmethod
    def leave(cls, verdict: Verdict) -> "Finding":
        return cls(torch.ones(1, 1), verdict)

    @property
    def act(self) -> bool:
        """False means that the picture is best left as it is."""
        return self.verdict == "blurred"

    @property
    def trust(self) -> float:
        return max(0.0, 1 - self.error) if self.act else 0.0

    @property
    def is_warning(self) -> bool:
        return self.verdict in ("uneven", "lights") or not self.confirmed

    @property
    def message(self) -> str:
        height, width = self.kernel.shape
        doubt = (
            "" if self.confirmed else ", but the picture's edges do not confirm it: compare the result with the input"
        )
        return {
            "blurred": f"estimated a {width}×{height} kernel, with trust {self.trust:.2f}{doubt}",
            "sharp": "left as it is: the picture is already sharp",
            "featureless": "left as it is: too little structure, or too regular a one, to tell its blur",
            "uneven": "left as it is: its regions disagree about the blur, "
            "as with a moving subject or a shallow depth of field",
            "lights": "left as it is: it is a dark scene with clipped lights, whose streaks hide any shake from the "
            "estimate. If it is shaken, crop the streak of one faint light and give that as --kernel",
        }[self.verdict]

    def facts(self) -> dict[str, Any]:
        return {"verdict": self.verdict, "size": list(self.kernel.shape), "trust": round(self.trust, 3)}
