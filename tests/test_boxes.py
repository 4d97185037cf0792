import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import avg_pool2d

from costa.boxes import box_means, box_sums


@given(st.integers(9, 20), st.integers(9, 20), st.sampled_from([1, 3, 7, 9]))
def test_boxes_equal_torchs_pooling(height, width, side):
    x = torch.rand(2, 3, height, width, dtype=torch.float64)
    assert torch.allclose(box_sums(x, side), side**2 * avg_pool2d(x, side, 1))
    assert torch.allclose(box_means(x, side), avg_pool2d(x, side, 1, side // 2, count_include_pad=False))
