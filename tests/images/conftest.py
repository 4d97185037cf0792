import numpy as np
import pytest

from costa.images.reading import read_stack
from costa.images.stack import Frame, Stack
from costa.images.writing import check_stack_writable, write_stack


@pytest.fixture
def counts():
    random = np.random.default_rng(0)
    return lambda *shape, dtype=np.uint16: random.integers(0, 250, shape).astype(dtype)


@pytest.fixture
def convert():
    """What restoring does, with each pixel repeated in place of the solver. Gives the warnings, joined."""

    def call(source, output, scale=1, centred=True, dtype=None, provenance=""):
        stack = read_stack(source)
        check_stack_writable(stack, output, scale, dtype)
        frames = [
            Frame(
                frame.samples.repeat(scale, 0).repeat(scale, 1).astype(dtype or frame.samples.dtype),
                frame.metadata.enlarged(scale, centred),
            )
            for frame in stack.frames
        ]
        return "; ".join(write_stack(Stack(frames, stack.arrangement), output, provenance))

    return call
