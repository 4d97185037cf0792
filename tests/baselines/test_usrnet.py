import pytest

from costa.baselines.registry import BASELINES
from costa.images.metrics import psnr
from costa.simulation.problem import Problem


@pytest.mark.parametrize("problem", [Problem("motion:1"), Problem("gaussian:1.2", 2)], ids=["blur", "enlarging"])
def test_the_authors_weights_restore_a_photograph(photo, real_data, problem):
    m = problem.measure(photo, 0)
    x = BASELINES["usrnet"](real_data / "weights/usrnet_tiny.safetensors")(m.y, m.physics, m.noise, m.x0)
    assert psnr(x, m.clean) > psnr(m.x0, m.clean) + 4
