import pytest
import torch

from costa.baselines.registry import BASELINES
from costa.denoisers.third_party.state_dicts import WeightsUnavailable
from costa.errors import CostaError

SHORT = {
    "dpir": {},
    "gspnp": {"iterations": 4},
    "deal": {"iterations": 2, "inner_iterations": 3},
    "wcrr": {"iterations": 8},
    "usrnet": {},
}


@pytest.mark.parametrize("name", BASELINES)
def test_an_image_is_restored_alike_alone_and_in_a_batch_in_inference_mode(name, weights, problem):
    y, physics, noise, x0 = problem
    reconstructor, start = BASELINES[name](weights[name], **SHORT[name]), x0.clone()
    with torch.inference_mode():
        together = reconstructor(y, physics, noise, x0)
    assert together.shape == x0.shape
    assert torch.equal(x0, start)
    assert not torch.allclose(together, x0)
    torch.testing.assert_close(reconstructor(y[1:], physics, noise, x0[1:]), together[1:], atol=1e-4, rtol=0)


@pytest.mark.parametrize("problem", ["blur"], indirect=True)
@pytest.mark.parametrize("name", BASELINES)
def test_noiseless_data_give_a_finite_result(name, weights, problem):
    y, physics, _, x0 = problem
    assert BASELINES[name](weights[name], **SHORT[name])(y, physics, 0.0, x0).isfinite().all()


@pytest.mark.parametrize("name", BASELINES)
def test_no_download_says_to_give_a_file(name, monkeypatch, tmp_path):
    monkeypatch.setenv("COSTA_DATA", str(tmp_path))
    with pytest.raises(WeightsUnavailable, match="--weights FILE"):
        BASELINES[name]()


@pytest.mark.parametrize("name", BASELINES)
def test_another_methods_weights_are_refused(name, weights):
    with pytest.raises(CostaError, match="does not hold"):
        BASELINES[name](weights["dpir" if name == "wcrr" else "wcrr"])
