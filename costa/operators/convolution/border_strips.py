"""A preconditioner for the measurements beyond the border, which fill the last rows and columns of a canvas."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.linalg import Map


def _prediction_filter(column: Tensor) -> tuple[Tensor, Tensor]:
    """Levinson's recursion, along the last axis: the a with a₀ = 1, and the e, for which Ta = (e, 0, …, 0)."""
    a, error, reverse = torch.ones_like(column[..., :1]), column[..., :1].real, column.flip(-1)
    for order in range(1, column.shape[-1]):
        reflection = -(a * reverse[..., -order - 1 : -1]).sum(-1, keepdim=True) / error
        a = pad(a, (0, 1))
        a, error = a + reflection * a.flip(-1).conj(), error * (1 - reflection.abs().square())
    return a, error


def toeplitz_inverse(column: Tensor) -> Map:
    """T⁻¹ for the positive definite Toeplitz T with this first column, by Gohberg and Semencul's formula."""
    (a, error), size = _prediction_filter(column), column.shape[-1]
    first, second = (torch.fft.fft(taps, 2 * size) for taps in (a, pad(a[..., 1:].flip(-1).conj(), (1, 0))))

    def product(factor: Tensor, spectrum: Tensor) -> Tensor:
        return factor * torch.fft.fft(torch.fft.ifft(factor.conj() * spectrum)[..., :size], 2 * size)

    def inverse(v: Tensor) -> Tensor:
        spectrum = torch.fft.fft(v, 2 * size)
        return torch.fft.ifft(product(first, spectrum) - product(second, spectrum))[..., :size] / error

    return inverse


def _on_last_rows(kernel: Tensor, rows: int) -> Map:
    """The inverse of a circular convolution that is confined to its last rows: a Toeplitz matrix for each frequency."""
    inverse = toeplitz_inverse(torch.fft.rfft(kernel[..., :rows, :]).mT.contiguous())
    return lambda r: torch.fft.irfft(inverse(torch.fft.rfft(r[..., -rows:, :].double()).mT).mT, r.shape[3]).to(r)


def strip_preconditioner(gain: Tensor, shape: torch.Size, rows: int, columns: int) -> Map:
    """Nearly the inverse of convolving with `gain` within the two strips: it is exact on each alone."""
    kernel = torch.fft.irfft2(gain.detach().double(), s=shape)
    below, beside = _on_last_rows(kernel, rows), _on_last_rows(kernel.mT, columns)

    def precondition(r: Tensor) -> Tensor:
        z = pad(below(r), (0, 0, r.shape[2] - rows, 0))
        z[..., -columns:] += beside(r.mT).mT
        return z

    return precondition
