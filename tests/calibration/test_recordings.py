"""From synthetic recordings to ratios, resonances and bands."""

import drum
import exact_drum
import numpy as np
import pytest
from commands import record, run_case
from recordings import DECAY, MEMBRANE, duct, in_duct, struck
from scipy.io import wavfile

import jaxsplit as js


@pytest.mark.parametrize("seed", [0, 1])
def test_a_decay_gives_its_modes_and_no_hum(seed):
    found = struck(seed).resonances(band=(30, 900))
    assert len(found.frequency) == len(DECAY[0]) and "do not decay, at 50" in found.notes[-1]
    assert abs((found.frequency - DECAY[0]) / found.noise).max() < 3.5
    assert abs((found.damping_ratio - DECAY[1]) / found.damping_noise).max() < 3.5
    assert found.noise.max() < 0.1


def test_a_pair_that_beats_and_a_clipped_start():
    t = np.arange(40_000) / 8000
    waves = sum(np.exp(-1.2 * t) * np.sin(2 * np.pi * f * t) for f in (220.0, 221.1))
    values = np.clip(waves, -1.5, 1.5) + 1e-3 * np.random.default_rng(0).normal(size=len(t))
    found = js.Measurements(t, [[0.0]], values.clip(-1.49, 1.49)[:, None]).resonances()
    assert found.frequency == pytest.approx([220.0, 221.1], abs=2e-3)


def test_noise_has_no_modes():
    noise = np.cumsum(np.random.default_rng(0).normal(size=(50_000, 1)), axis=0) % 1
    with pytest.raises(js.InputError, match=r"No decaying mode|no free decay"):
        js.Measurements(np.arange(50_000) / 1e4, [[0.0]], noise).resonances()


def test_ratios_with_a_noisy_reference_are_not_biased():
    data, exact = in_duct(0)
    ratios = data.spectrum("0", band=(100, 900))
    scores = (ratios.values - exact(ratios.frequency)) / ratios.noise
    assert 0.85 < np.sqrt(np.mean(abs(scores) ** 2) / 2) < 1.25
    shrinking = (scores * np.exp(-1j * np.angle(ratios.values))).real
    assert abs(shrinking.mean()) < 0.2
    fit = js.calibrate(*duct(330.0), ratios, {"bulk.sound_speed": (250, 450)})
    assert abs(fit.values["bulk.sound_speed"] - 343) < 3 * fit.stderr["bulk.sound_speed"] < 0.5


def test_a_band_hides_what_the_model_lacks():
    t = np.linspace(0, 0.03, 1500)
    values, noise = drum.noisy(exact_drum.traces(t))
    values = values + 5 * abs(values).max() * np.sin(2 * np.pi * 5000 * t[:, None]) + values.max()
    data = js.Measurements(t, drum.POSITIONS, values, noise=noise).between(0.002, 0.028)
    problem, bounds = drum.problem((1.05, 1, 1, 1)), {"bulk.beta": drum.BOUNDS["bulk.beta"]}
    options = {"method": js.Gauss(), "band": (60, 500), "bias": False}
    fit = js.calibrate(drum.space(), problem, data, bounds, 5e-4, **options)
    error = fit.stderr["bulk.beta"]
    assert abs(fit.values["bulk.beta"] - drum.TRUTH["bulk.beta"]) < 3 * error < 10
    assert fit.residual < 0.1
    misfit = js.Misfit(drum.space(), problem, data, bounds, 5e-4, method=js.Gauss(), band=(60, 500))
    assert float(misfit(fit.values)) == pytest.approx(fit.misfit, rel=1e-6)


def test_the_command_goes_from_a_sound_file_to_the_tension(tmp_path):
    sound = struck(0).values[:, 0]
    wavfile.write(tmp_path / "hit.wav", 48_000, (3e4 * sound / abs(sound).max()).astype(np.int16))
    keys = 'data = "hit.wav"\nunknowns = { "bulk.beta" = [500.0, 9000.0] }\n'
    output = run_case(
        tmp_path,
        MEMBRANE + keys + "scale = 1.0\n[output.sensors]\na = [0.0, 0.0]",
        verb="calibrate",
        expect=2,
    )
    assert 'use = "resonances"' in output
    keys = keys.replace("}", ', "bulk.alpha" = [0.0, 100.0] }')
    output = run_case(
        tmp_path, MEMBRANE + keys + 'use = "resonances"\nband = [30.0, 900.0]', verb="calibrate"
    )
    fit = record(tmp_path / "out" / "fit.json")
    assert fit["values"] == pytest.approx({"bulk.beta": 3000, "bulk.alpha": 2}, rel=2e-3)
    assert (
        fit["modes"] == [0, 1, 3, 5, 6] and "is mode 6" in output and "at a rate of 48000" in output
    )


def test_a_fit_that_would_take_hours_says_so_at_once():
    data, (space, problem) = in_duct(0)[0], duct(343.0)
    with pytest.raises(js.JaxsplitWarning, match=r"hours.*resonances.*spectrum"):
        js.calibrate(space, problem, data, {"bulk.sound_speed": (250, 450)}, 1e-7)
