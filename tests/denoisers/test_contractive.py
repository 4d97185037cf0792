import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import costa
from costa.denoisers.contractive.config import ContractiveConfig
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.contractive.reference import analyse, synthesize
from costa.linalg import norm

CONFIGS = Path(__file__).parents[2] / "configs"
FILES = [*sorted(CONFIGS.glob("variants/v*.yaml")), CONFIGS / "anchor.yaml", CONFIGS / "best-denoiser.yaml"]
PAPER_THOUSANDS = {"v0a": 2.3, "v0b": 2.4, "v1a": 9.5, "v1b": 8.8, "v1c": 8.9, "v1d": 9.5, "v1e": 8.8, "v1f": 8.9}
PAPER_THOUSANDS |= {"v2a": 98, "v2b": 126, "v3a": 98, "v3b": 98, "v3c": 125.7}
seeds = st.integers(0, 2**31)


def build(file, seed=0, spread=0.0):
    torch.manual_seed(seed)
    denoiser = ContractiveDenoiser(ContractiveConfig(**yaml.safe_load(file.read_text())["model"]["contractive"]))
    for parameter in denoiser.parameters():
        parameter.data += spread * torch.randn_like(parameter)
    return denoiser.requires_grad_(False)


def operator_norm(filters, size):
    """Exact, from the whole spectrum of the circular convolution on a size×size image."""
    return torch.linalg.matrix_norm(torch.fft.rfft2(filters.double(), s=(size, size)).permute(2, 3, 0, 1), ord=2).max()


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
@settings(max_examples=6)
@given(seeds, st.sampled_from([0, 0.01, 1, 1e4, 1e30]), st.sampled_from([0, 0.02, 1]), st.sampled_from([1, 2, 3]))
def test_every_variant_contracts_for_any_parameters(file, seed, spread, sigma, colours):
    denoiser = build(file, seed, spread).double()
    x, step = torch.rand(2, 1, colours, 7, 10, dtype=torch.float64)
    # Feeding the difference back finds the direction that contracts least.
    for length in (1, 1e-2, 1e-4, 1e-4):
        step = length * step / norm(step)
        step = denoiser(x + step, sigma) - denoiser(x, sigma)
        assert norm(step) <= denoiser.kappa * length * (1 + 1e-6)
    assert denoiser.kappa < 0.9901


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
@pytest.mark.parametrize("spread", [0, 1])
def test_filters_have_norm_at_most_one_and_slopes_lie_in_the_unit_interval(file, spread):
    denoiser = build(file, spread=spread)
    assert operator_norm(denoiser.filters(), 37) <= 1 + 1e-9
    slopes = denoiser.activation()[..., 1]
    assert slopes.min() >= 0 and slopes.max() <= 1


@settings(max_examples=5)
@given(seeds)
def test_exact_rescaling_is_tight_and_holds_between_its_samples(seed):
    assert 0.98 < operator_norm(build(CONFIGS / "anchor.yaml", seed, 1).filters(), 131) <= 1


@pytest.mark.parametrize("name", PAPER_THOUSANDS)
def test_variants_have_about_the_papers_parameter_counts(name):
    count = sum(parameter.numel() for parameter in build(CONFIGS / f"variants/{name}.yaml").parameters())
    assert count / 1000 == pytest.approx(PAPER_THOUSANDS[name], rel=0.02)


@given(seeds, st.integers(1, 10), st.integers(1, 12), st.integers(1, 12))
def test_synthesis_is_the_adjoint_of_analysis(seed, size, height, width):
    torch.manual_seed(seed)
    filters, x, z = (
        torch.randn(s).double() for s in [(5, 3, size, size), (2, 3, height, width), (2, 5, height, width)]
    )
    assert math.isclose((analyse(x, filters) * z).sum(), (x * synthesize(z, filters)).sum(), abs_tol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["variants/v0a", "variants/v1a", "variants/v1c", "variants/v3c", "anchor"])
@settings(max_examples=5)
@given(seeds, st.sampled_from([1, 2, 3]), st.integers(1, 70), st.integers(1, 40))
def test_fused_path_equals_the_reference_in_values_and_gradients(name, seed, colours, height, width):
    denoiser = build(CONFIGS / f"{name}.yaml", seed, 0.002).requires_grad_()
    x = torch.rand(2, width, height, colours).permute(0, 3, 2, 1).requires_grad_()
    sigma, maps = (
        torch.tensor([0.01, 0.09], requires_grad=True),
        (torch.rand(2, 4, height, width) + 0.5).requires_grad_(),
    )
    upstream, results = torch.randn(x.shape), []
    for backend in ("auto", "reference"):
        out = replace(denoiser.prepare(sigma, colours), maps=maps, backend=backend)(x)
        inputs = [x, sigma, maps, *denoiser.parameters()]
        results.append((out, torch.autograd.grad(out, inputs, upstream, materialize_grads=True)))
    (fast, fast_gradients), (plain, plain_gradients) = results
    assert (fast - plain).abs().max() < 1e-5
    # Rounding puts the odd response on the other side of a knot, where the slope differs.
    for a, b in zip(fast_gradients, plain_gradients, strict=True):
        assert (a - b).norm() <= 2e-3 * b.norm() + 1e-3


@pytest.mark.slow
def test_the_compiled_backend_equals_the_fused_one():
    denoiser, x = build(CONFIGS / "variants/v1c.yaml"), torch.rand(1, 3, 17, 12)
    fused = denoiser(x, 0.05)
    denoiser.backend = "compile"
    assert torch.allclose(denoiser(x, 0.05), fused, atol=1e-5)


def test_the_reference_trains_after_it_has_run_in_inference_mode():
    denoiser, x = build(CONFIGS / "variants/v1c.yaml"), torch.rand(1, 3, 83, 5)
    denoiser.backend = "reference"
    with torch.inference_mode():
        denoiser(x, 0.05)
    assert torch.autograd.grad(denoiser(x.requires_grad_(), 0.05).sum(), x)[0].any()


def test_threads_do_not_change_the_result():
    denoiser, x, before = build(CONFIGS / "variants/v1c.yaml"), torch.rand(1, 3, 201, 190), torch.get_num_threads()
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(denoiser(x, 0.05))
    torch.set_num_threads(before)
    assert torch.equal(*results)


def test_each_image_gets_its_own_sigma():
    denoiser, x = build(CONFIGS / "variants/v1a.yaml"), torch.rand(2, 3, 9, 9)
    assert torch.allclose(denoiser(x, torch.tensor([0.01, 0.1]))[1:], denoiser(x[1:], 0.1), atol=1e-6)


def test_nan_input_gives_nan_and_reads_no_stray_memory():
    x = torch.rand(1, 3, 16, 16)
    x[0, 0, 8, 8], x[0, 1, 8, 9] = math.nan, math.inf
    out = build(CONFIGS / "variants/v1c.yaml")(x, 0.02)
    assert out[0, 0, 8, 8].isnan() and out[..., :4, :4].isfinite().all()


def test_editing_a_parameter_is_never_hidden_by_the_cache():
    denoiser, x = build(CONFIGS / "variants/v1c.yaml"), torch.rand(1, 3, 9, 9)
    before = denoiser(x, 0.05)
    denoiser.filters.weights[0].data.normal_()
    assert not torch.allclose(denoiser(x, 0.05), before)


@pytest.mark.parametrize("name", ["v1c", "anchor", "compact"])
@pytest.mark.parametrize("colours", [1, 3])
def test_shipped_denoisers_remove_noise(name, colours, photo):
    clean = photo[:, :colours, :91, :77]
    noise = 0.06 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    assert norm(costa.load_denoiser(name)(clean + noise, 0.06) - clean) < 0.7 * norm(noise)


@pytest.mark.parametrize(("sigma", "message"), [(25, "25/255"), (-0.1, "must lie in"), (math.nan, "must lie in")])
def test_a_sigma_in_the_wrong_unit_is_refused(sigma, message):
    with pytest.raises(costa.CostaError, match=message):
        costa.load_denoiser("v1c")(torch.rand(1, 3, 8, 8), sigma)
