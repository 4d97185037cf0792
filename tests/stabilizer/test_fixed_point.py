import torch

from costa.stabilizer.fixed_point import find_fixed_point


def halve(x):
    return x / 2 + 1


def test_a_start_that_is_already_right_costs_one_iteration():
    assert find_fixed_point(halve, torch.clone, torch.full((1, 1, 4, 4), 2.0), 0.5, 1e-4, 100).iterations == 1


def test_an_image_that_is_nan_neither_stops_the_others_nor_holds_them_up():
    start = torch.tensor([torch.nan, 900.0]).view(2, 1, 1, 1)
    z, error, iterations = find_fixed_point(halve, torch.clone, start, 0.5, 1e-4, 100)
    assert error[1] <= 1e-4 and abs(z[1] - 2) < 1e-3 and iterations < 50
