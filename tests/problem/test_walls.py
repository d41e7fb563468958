"""Materials, against Miki's layer and Paris's formula."""

import numpy as np
import pytest

import jaxsplit as js
from jaxsplit._problem.absorbers import miki

BANDS = np.array([125.0, 250.0, 500.0, 1000.0, 2000.0, 4000.0])
MIKI = [0.1400, 0.3605, 0.6455, 0.8047]  # 5 cm of 47,700 Pa s/m²
AIR = 1.2 * 343


def test_a_virtual_impedance_tube():
    """Two microphones in a simulated tube give the layer's absorption."""
    wall, x = js.Wall.porous(47_700, 0.05), np.array([0.7, 0.8])
    assert wall.fit_error < 4e-3
    space = js.discretize(js.Mesh.interval(1, 0.1), 6, absorbing="left", walls="right")
    problem = js.Problem(
        bulk=js.Coefficients.fluid(1.2, 343),
        walls={"right": wall},
        point_sources=[js.PointSource([0.1], js.Ricker(500.0))],
    )
    run = js.solve(space, problem, 0.08, 5e-5, method=js.Gauss(3), save=js.Save(sensors=x[:, None]))
    for f, expected in zip(BANDS, MIKI, strict=False):
        pressures = np.exp(-2j * np.pi * f * run.t_steps) @ np.asarray(run.sensors)
        there, back = np.linalg.solve(
            np.exp(2j * np.pi * f / 343 * np.outer(x, [-1, 1])), pressures
        )
        assert 1 - abs(back / there) ** 2 == pytest.approx(expected, abs=5e-3)
    # Half of the volume flows each way.
    assert abs(run.sensors[:, 0]).max() == pytest.approx(
        AIR / 2 * np.exp(-0.5) / (2**0.5 * np.pi * 500), rel=0.01
    )


def test_random_incidence_is_that_of_paris():
    for y in (0.003, 0.1, 0.64, 3.0):
        paris = 8 * y * (1 + y / (1 + y) - 2 * y * np.log((1 + y) / y))
        wall = js.Wall(resistance=AIR / y)
        assert wall.absorption(100.0, incidence="random") == pytest.approx(paris, rel=1e-6)


@pytest.mark.parametrize(
    "sheet",
    [
        [0.02, 0.06, 0.14, 0.37, 0.60, 0.65],
        [0.28, 0.22, 0.17, 0.09, 0.10, 0.11],
        [0.01, 0.01, 0.015, 0.02, 0.02, 0.02],
        [0.2, 0.8, 0.35, 0.15, 0.1, 0.1],
    ],
    ids=["carpet", "panel", "concrete", "resonator"],
)
def test_a_data_sheet(sheet):
    wall = js.Wall.from_absorption(BANDS, sheet)
    misses = abs(wall.absorption(BANDS, incidence="random") - np.array(sheet))
    assert misses.max() <= wall.fit_error + 1e-12 < 0.05 * max(sheet) + 0.005


def test_measured_impedances_from_a_file(tmp_path):
    f = np.linspace(100, 1600, 200)
    noise = 1 + 0.01 * np.random.default_rng(0).normal(size=(200, 2)) @ [1, 1j]
    z = noise / miki(f, 12_000, 0.08, 0.03, 343)
    header = "Frequency (kHz),Re(Z),Im(Z)"
    np.savetxt(
        tmp_path / "z.csv",
        np.column_stack([f / 1e3, z.real, z.imag]),
        delimiter=",",
        header=header,
        comments="",
    )
    wall = js.Wall.read(tmp_path / "z.csv", normalised=True)
    assert wall.impedance(f) == pytest.approx(AIR * z / noise, rel=0.03)
    with pytest.warns(js.JaxsplitWarning, match="conjugates"):
        js.Wall.from_impedance(f, AIR * z.conj())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Wall(1, -1, 1), "resistance of branch 0 is -1"),
        (lambda: js.Wall([1, 0], [1, 0], 0), "branch 1 is all zero"),
        (lambda: js.Wall([1, 2], [1, 2, 3]), "one length"),
        (lambda: js.Wall.from_absorption([125, 250], [0.5, 1.05]), "250 is 1.05.*0.951"),
        (lambda: js.Wall.from_impedance([2, 1], [1, 1]), "increase"),
        (lambda: js.Coefficients.fluid(1.2, {"hot": -1}), "sound_speed.hot"),
    ],
)
def test_what_no_wall_can_be(make, message):
    with pytest.raises(js.InputError, match=message):
        make()
