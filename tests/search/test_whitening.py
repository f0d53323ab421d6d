"""The frame that is fitted to a function's values."""

import warnings

import numpy as np
import pytest

from optmi.inputs.parameters import Box
from optmi.search.whitening import fit_frame


def test_values_near_overflow_far_out_leave_the_frame_alone_and_raise_no_warning():
    def measure(points):
        return np.where(np.abs(points) < 1e3, 2 * points, 1e308)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        frame = fit_frame(measure, Box.parse({"b": (-1e6, 1e6)}), np.zeros(1), 0.01)
    assert frame.axes.item() == pytest.approx(0.5)
