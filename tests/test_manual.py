"""The README's code, the gallery, the drum, and the public names."""

import inspect
import re
import shutil

import pytest
from commands import command, record, run_case, table
from support import ROOT, slow

import jaxsplit as js
import jaxsplit.plot

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES.append(ROOT / "CONTRIBUTING.md")


def run_python_blocks(page):
    """These are the project's own files."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return names


def test_the_readme_example():
    assert run_python_blocks(ROOT / "README.md")["slope"] < 0


@pytest.mark.slow
def test_getting_started(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_python_blocks(ROOT / "docs" / "getting-started.md")
    assert names["later"].t[-1] == 6
    assert names["error"].total < 0.02
    assert (tmp_path / "wave.gif").exists()


@pytest.mark.parametrize(
    "name", ["coating", "quartz", "duct", *map(slow, ("drum", "oscilloscope", "tank", "room"))]
)
def test_the_gallery(name, tmp_path, monkeypatch):
    """Each page asserts its own numbers."""
    monkeypatch.chdir(tmp_path)
    for data in (ROOT / "examples").glob("*.csv"):
        shutil.copy(data, tmp_path)
    run_python_blocks(ROOT / "docs" / "gallery" / f"{name}.md")
    pictures = [path.name for path in tmp_path.glob("*.png")] + [
        p.name for p in tmp_path.glob("*.gif")
    ]
    assert pictures and all((ROOT / "docs" / "images" / each).exists() for each in pictures)


def test_the_quartz_by_one_command(tmp_path):
    status, output = command("calibrate", ROOT / "examples" / "quartz.toml", "--out", tmp_path)
    assert status == 0, output
    assert 308e-8 < record(tmp_path / "fit.json")["values"]["surface.rho"] < 325e-8


def test_the_duct_from_its_raw_file(tmp_path):
    if not (raw := ROOT.parent / "shared" / "measured" / "duct.h5").exists():
        pytest.skip("the recording is not here")
    shutil.copyfile(raw, tmp_path / "duct.h5")
    run_case(tmp_path, (ROOT / "examples" / "duct.toml").read_text(), verb="calibrate")
    fit = record(tmp_path / "out" / "fit.json")
    assert abs(fit["values"]["bulk.sound_speed"] - 346.7) < 1 and fit["residual"] < 0.2


def test_the_drum(tmp_path):
    status, output = command("run", ROOT / "examples" / "drum.toml", "--out", tmp_path)
    assert status == 0, output
    summary = record(tmp_path / "summary.json")
    assert summary["method"] == {"name": "splitting"}
    assert summary["error"]["total"] < 0.02
    energy = table(tmp_path / "energy.csv")[:, 1]
    assert 0 < energy[-1] < 0.7 * energy[0]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https://)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_public_names_and_their_arguments_are_the_documented_ones():
    assert {name for name in dir(js) if not name.startswith("_")} == {*js.__all__, "plot"}
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (js, jaxsplit.plot):
        for name in module.__all__:
            assert re.search(rf"`(plot\.)?{name}\b", manual), name
            if inspect.isfunction(member := getattr(module, name)):
                assert all(key in manual for key in inspect.signature(member).parameters), name
