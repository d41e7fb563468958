"""Pictures from the library."""

import pytest
from support import assert_close, disk, model_problem

import jaxsplit as js
import jaxsplit.plot


@pytest.mark.parametrize("mesh", [js.Mesh.disk(0.5), js.Mesh.ball(0.9)], ids=["2D", "3D"])
def test_snapshots_colour_the_field(mesh):
    space = js.discretize(mesh, 2)
    shapes = jaxsplit.plot.snapshot(space, 3 * space.points[:, 0]).axes[0].collections[0]
    assert_close(shapes.get_array().max(), 3.0, 0.1)
    with pytest.raises(js.InputError, match=r"solution\.u\[-1\]"):
        jaxsplit.plot.snapshot(space, space.points)


@pytest.mark.slow
def test_an_animation_has_a_frame_per_saved_field(tmp_path):
    from PIL import Image

    solution = js.solve(disk(), model_problem(), 0.5, 0.01, save=js.Save(10))
    jaxsplit.plot.animation(disk(), solution, tmp_path / "wave.gif")
    with Image.open(tmp_path / "wave.gif") as image:
        assert image.n_frames == 6
