"""Our networks as deepinv's Denoisers. They are plain modules otherwise, since deepinv takes seconds to import."""

from functools import cache
from typing import Any

from deepinv.models import Denoiser
from torch import nn


def _blank(network: type) -> nn.Module:
    return object.__new__(_denoiser_class(network))


@cache
def _denoiser_class(network: type) -> type:
    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:  # pickle cannot find this class by its name
        return _blank, (network,), self.__getstate__()

    return type(network.__name__, (network, Denoiser), {"__reduce_ex__": reduce, "__doc__": network.__doc__})


def as_deepinv(network: Any) -> Any:
    if not isinstance(network, Denoiser):
        plain: type = type(network)
        network.__class__ = _denoiser_class(plain)
    return network
