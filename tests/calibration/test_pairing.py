"""Which mode each resonance is: never in silence."""

import drum
import numpy as np
import pytest
from recordings import DECAY, TENSION, membrane
from scipy.special import jn_zeros

import jaxsplit as js

F, BOUNDS = DECAY[0], {"bulk.beta": (100, 20_000)}


@pytest.mark.parametrize("start", [TENSION, 0.7 * TENSION, 1.3 * TENSION])
def test_three_high_resonances_keep_the_true_tension(start):
    fit = js.calibrate(
        *membrane(start), js.Resonances(np.add(F[2:], [0.05, -0.1, 0.1]), noise=0.1), BOUNDS
    )
    assert fit.values["bulk.beta"] == pytest.approx(TENSION, rel=1e-3)
    assert fit.modes.tolist() == [3, 5, 6]


def test_one_resonance_leaves_the_pairing_open():
    with pytest.warns(js.JaxsplitWarning, match=r"pairing is open.*bulk.beta = "):
        js.calibrate(*membrane(), js.Resonances(F[2:3], noise=0.1), BOUNDS)
    fit = js.calibrate(*membrane(), js.Resonances(F[2:3], noise=0.1, mode=[3]), BOUNDS)
    assert fit.values["bulk.beta"] == pytest.approx(TENSION, rel=1e-4)


def test_a_timpani_is_no_ideal_membrane():
    """Its ratios are those that Rossing gives in The Physics of Kettledrums."""
    space = js.discretize(js.Mesh.disk(0.15, 0.325), 6, dirichlet="boundary")
    problem, f = (
        js.Problem(bulk=js.Coefficients(0.26, 2000.0)),
        150 * np.array([1, 1.48, 1.92, 2.36, 2.78]),
    )
    with pytest.warns(js.JaxsplitWarning) as given:
        js.calibrate(space, problem, js.Resonances(f), BOUNDS)
    assert any("pairing is open" in str(each.message) for each in given)
    with pytest.warns(js.JaxsplitWarning, match="The model lacks something"):
        fit = js.calibrate(space, problem, js.Resonances(f, mode=[1, 3, 6, 10, 15]), BOUNDS)
    assert fit.residual > 0.03


@pytest.mark.parametrize("noise", [0.1, None])
def test_a_spurious_entry_is_named_and_left_out(noise):
    listed = np.insert(np.add(F, [0.05, -0.1, 0.1, 0, -0.05]), 1, 300.0)
    with pytest.warns(js.JaxsplitWarning, match="at 300 matches no mode"):
        fit = js.calibrate(*membrane(), js.Resonances(listed, noise=noise), BOUNDS)
    assert fit.modes.tolist() == [0, -1, 1, 3, 5, 6]
    assert fit.values["bulk.beta"] == pytest.approx(TENSION, rel=1e-3)


def test_a_column_that_only_counts_the_rows_is_no_mode(tmp_path):
    (tmp_path / "a.csv").write_text(
        "mode,frequency\n" + "".join(f"{i},{f}\n" for i, f in enumerate(F, 1))
    )
    fit = js.calibrate(*membrane(), js.Resonances.read(tmp_path / "a.csv", noise=0.1), BOUNDS)
    assert fit.modes.tolist() == [0, 1, 3, 5, 6]


def test_shifts_cancel_what_the_model_misses():
    """Each mode is off by its own share, in both states alike. The mesh is far too coarse."""
    before = jn_zeros(0, 1)[0] / (2 * np.pi) * np.array([1.003, 1.59 * 0.99])
    space = js.discretize(js.Mesh.disk(0.5), dirichlet="boundary")
    data = js.Resonances(before * 1.0001**0.5, baseline=before, noise=1e-8)
    fit = js.calibrate(space, js.Problem(), data, {"bulk.beta": (0.5, 2)})
    assert fit.values["bulk.beta"] == pytest.approx(1.0001, abs=1e-8)
    assert abs(fit.bias["bulk.beta"]) < 1e-8
    assert fit.predicted == pytest.approx(data.frequency, rel=1e-8)


def test_a_crowd_of_surface_modes_is_named():
    with pytest.warns(js.JaxsplitWarning) as given:
        js.calibrate(
            drum.space(0.1, 3),
            drum.problem(),
            js.Resonances([156.0, 300.0], noise=0.5),
            BOUNDS,
            bias=False,
        )
    assert any("crowd near the frequency 18" in str(each.message) for each in given)
