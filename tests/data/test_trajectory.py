import jax
import numpy as np
import pytest

import djmpc

U, Y = np.arange(120.0).reshape(60, 2), np.arange(180.0).reshape(60, 3)


def test_one_channel_integers_and_slices():
    data = djmpc.Trajectory([1, 2, 3], Y[:3], input_names="valve", dt=0.5)[1:]
    np.testing.assert_array_equal(data.u, [[2.0], [3.0]])
    assert (data.u.dtype, len(data), data.input_names, data.dt) == (float, 2, ("valve",), 0.5)


@pytest.mark.parametrize(
    ("u", "y", "options", "message"),
    [
        (U, np.where(Y == 7, np.nan, Y), {}, r"y\[1\] is NaN or inf in row 2"),
        (np.where(U == 0, np.inf, U), Y, {"input_names": ["a", "b"]}, "a is NaN or inf in row 0"),
        (U, Y[1:], {}, "u has 60 rows and y has 59.*Cut both"),
        (U.T, Y.T, {}, "transpose"),
        (U.T, Y, {}, "transpose"),
        (U.T, U.T, {}, "transpose"),
        (U[None], Y[None], {}, "list of Trajectory"),
        ([], [], {}, "has shape"),
        (["a"], [1], {}, "real numbers"),
        ([[1, 2], [3]], [1, 2], {}, "rectangular"),
        (U, Y, {"output_names": ["a"]}, "3 channels"),
        (U, Y, {"dt": 0}, "positive sample time"),
    ],
)
def test_bad_input_is_refused_under_jit_too(u, y, options, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda: djmpc.Trajectory(u, y, **options))()


def test_plot_uses_names_and_time():
    names = {"input_names": ["a", "$b"], "output_names": ["c", "d", "e"]}
    axes = djmpc.Trajectory(U, Y, dt=2, **names).plot().axes
    assert [ax.get_ylabel() for ax in axes] == ["c", "d", "e", "a", "$b"]
    np.testing.assert_array_equal(axes[1].lines[0].get_xydata(), np.c_[2 * np.arange(60), Y[:, 1]])
