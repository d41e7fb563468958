"""Which column is the axis: what the user says, then the metadata, and a name last."""

import h5py
import nptdms
import numpy as np
import pytest
import pyuff
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxsplit as js

pytestmark = pytest.mark.filterwarnings("ignore:Skipped", "ignore:The column")
T, X = np.arange(5) / 500, np.array([0.04, 0.09, -0.03, -0.07, 0.02])
RIM = {"rim": [0.0]}
seeded = settings(
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


def read(tmp_path, header, *columns, **options):
    rows = "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    (tmp_path / "a.csv").write_text(f"{header}\n{rows}", encoding="utf-8")
    return js.Measurements.read(tmp_path / "a.csv", RIM, **options)


@pytest.mark.parametrize(
    "stamps",
    [
        [f"2024-12-31T23:59:59.{996 + k}+01:00" for k in (0, 2)]
        + [f"2024-12-31T23:00:00.00{k}Z" for k in (0, 2, 4)],
        [f"01/02/2024 11:59:59.{996 + k} PM" for k in (0, 2)]
        + [f"01/03/2024 12:00:00.00{k} AM" for k in (0, 2, 4)],
        ["23:59:59.998", *(f"00:00:00.00{k}" for k in (0, 2, 4, 6))],
        1_700_000_000_000 + 2 * np.arange(5),
    ],
    ids=["zones", "American", "midnight", "milliseconds since 1970"],
)
def test_dates_become_times_from_the_start(tmp_path, stamps):
    assert read(tmp_path, "stamp,rim", stamps, X).t == pytest.approx(T)


def test_rival_axes_are_refused_until_the_user_says(tmp_path):
    table = "host time (s),rim,device time (s),CH2", T, X, 3 * T, 2 * X
    with pytest.raises(js.InputError, match=r"host time.*device time.*axis"):
        read(tmp_path, *table)
    data = read(tmp_path, *table, axis="device time", axis_unit="ms", channels={"rim": "CH2"})
    assert [*data.t, *data.values[:, 0]] == pytest.approx([*(3e-3 * T), *(2 * X)])
    assert "'device time (s)', in ms" in data.notes[0] and "'CH2'" in data.notes[1]


def test_a_table_without_a_header(tmp_path):
    assert read(tmp_path, "", T, 0 * X, X, channels={"rim": 2}).values[:, 0] == pytest.approx(X)
    assert read(tmp_path, "", 0 * X, X, T, channels={"rim": 1}, axis=2).t == pytest.approx(T)


def test_a_temperature_is_no_time(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"T": 20 + T, "rim": X})
    with pytest.raises(js.InputError, match="no time column"):
        js.Measurements.read(tmp_path / "a.mat", RIM)


def test_a_column_must_agree_with_the_rate(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"t": 1000 * T - 4, "rim": X, "fs": 500})
    assert js.Measurements.read(tmp_path / "a.mat", RIM).t == pytest.approx(T - 0.004)
    scipy.io.savemat(tmp_path / "a.mat", {"t": T, "rim": X, "fs": 300})
    with pytest.raises(js.InputError, match="different steps"):
        js.Measurements.read(tmp_path / "a.mat", RIM)


def test_a_recording_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("run").attrs["Sampling Rate"] = 500
        file["run/rim"] = np.rint(100 * X).astype(np.int16)
        file["run/rim"].attrs.update({"units": "mm/s", "scale_factor": 10.0})
    data = js.Measurements.read(tmp_path / "a.h5", RIM)
    assert [*data.t, *data.values[:, 0], *data.velocity] == pytest.approx([*T, *X, True])


def test_units_below_a_list_of_resonances(tmp_path):
    (tmp_path / "a.csv").write_text("No,Frequency,Damping\n-,kHz,%\n1,0.25,1.5\n2,0.4,2\n")
    data = js.Resonances.read(tmp_path / "a.csv")
    assert [*data.frequency, *data.damping_ratio] == pytest.approx([250, 400, 0.015, 0.02])


def test_clipping_is_noted(tmp_path):
    t = np.arange(2000) / 1000
    with pytest.warns(js.JaxsplitWarning, match="clipped"):
        read(tmp_path, "t,rim", t, np.clip(3 * np.exp(-t) * np.sin(77 * t), -1, 1))


@seeded
@given(
    st.sampled_from([8, 11, 12]),
    st.sampled_from([3, -3, -1]),
    st.sampled_from([1.0, 1000.0, 39.37]),
    st.booleans(),
    st.booleans(),
)
def test_what_pyuff_writes(tmp_path, kind, direction, per_metre, binary, even):
    file = pyuff.UFF(str(tmp_path / "a.uff"))
    units = {"length": per_metre, "force": 1.0, "temp": 1.0, "temp_offset": 0.0}
    file.write_sets(
        pyuff.prepare_164(units_code=9, units_description="own", temp_mode=1, **units), "overwrite"
    )
    record = pyuff.prepare_58(
        binary=int(binary),
        func_type=1,
        rsp_node=7,
        rsp_dir=direction,
        ref_node=1,
        ref_dir=-3,
        id1="rim",
        data=np.sign(direction) * per_metre * X,
        x=T,
        abscissa_spacing=int(even),
        abscissa_spec_data_type=17,
        ordinate_spec_data_type=kind,
        orddenom_spec_data_type=0,
    )
    file.write_sets(record, "add")
    data = js.Measurements.read(tmp_path / "a.uff", RIM)
    assert [*data.t, *data.values[:, 0]] == pytest.approx([*T, *X], rel=1e-5)
    assert data._kinds.item() == [8, 11, 12].index(kind)


@seeded
@given(
    st.sampled_from(["waveform", "Time", "dates"]),
    st.sampled_from([("s", 1), ("ms", 1e3), ("µs", 1e6)]),
    st.sampled_from(["unit_string", "Unit_String", "NI_UnitDescription"]),
    st.sampled_from(["T", "T1", "F", "f", "Temperature"]),
)
def test_what_nptdms_writes(tmp_path, clock, unit, key, other):
    known = {"wf_increment": 1.0}
    channels = [nptdms.ChannelObject("g", other, 20 + 7 * T, known)]
    if clock == "waveform":
        known = {"wf_increment": 0.002 * unit[1], "wf_xunit_string": unit[0]}
    else:
        dates = np.datetime64("2025-03-01") + np.arange(5) * np.timedelta64(2000, "us")
        values = dates if clock == "dates" else T * unit[1]
        channels.append(nptdms.ChannelObject("g", clock, values, {key: unit[0]}))
    with nptdms.TdmsWriter(str(tmp_path / "a.tdms")) as file:
        file.write_segment(
            [*channels, nptdms.ChannelObject("g", "rim", 1000 * X, known | {key: "mm"})]
        )
    data = js.Measurements.read(tmp_path / "a.tdms", RIM)
    assert [*data.t, *data.values[:, 0]] == pytest.approx([*T, *X], abs=2e-6)
