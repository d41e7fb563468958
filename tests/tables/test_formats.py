"""The same record in each format, written by that format's own library."""

import sys

import h5py
import nptdms
import numpy as np
import openpyxl
import pytest
import pyuff
import scipy.io
from commands import command
from scipy.io import wavfile

import jaxsplit as js
from jaxsplit import _limits

SENSORS = {"rim": [0, 1], "hub": [0, 0]}
T = np.arange(40) / 500
VALUES = np.round(2**14 * np.column_stack([np.sin(90 * T), np.cos(70 * T)])) / 2**15
NAMED = dict(zip(SENSORS, VALUES.T, strict=True))
TABLE = np.column_stack([T, VALUES])


def universal(path, x=T, columns=NAMED, function=1, unit="m", binary=0):
    for name, values in columns.items():
        record = pyuff.prepare_58(
            binary=binary,
            func_type=function,
            rsp_node=7,
            rsp_dir=3,
            ref_node=1,
            ref_dir=3,
            id1=name,
            data=values,
            x=x,
            abscissa_spacing=1,
            ordinate_axis_units_lab=unit,
            abscissa_spec_data_type=17 if function == 1 else 18,
            ordinate_spec_data_type=8,
            orddenom_spec_data_type=0,
        )
        pyuff.UFF(str(path)).write_sets(record, "add")


def tdms(path):
    known = {"wf_increment": 0.002, "wf_start_offset": 0.0, "unit_string": "m"}
    with nptdms.TdmsWriter(str(path)) as file:
        for rows in (slice(25), slice(25, None)):
            file.write_segment(
                [nptdms.ChannelObject("g", n, x[rows], known) for n, x in NAMED.items()]
            )


def excel(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the test"])
    sheet = book.create_sheet()
    for row in (["Run 4"], [], ["Time (ms)", *SENSORS], *(TABLE * [1000, 1, 1]).tolist()):
        sheet.append([None, *row])
    book.save(path)


def matlab_7_3(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: x[None] for name, x in (NAMED | {"t": T}).items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def text(header, form="%.15g", delimiter=",", table=TABLE):
    return lambda path: np.savetxt(path, table, form, delimiter, header=header, comments="")


def segments(path):
    lines = ["LabVIEW Measurement\t", "Decimal_Separator\t,", "X_Columns\tNo"]
    for rows in (slice(25), slice(25, None)):
        start = f"\t{T[rows][0]}"
        lines += ["Y_Unit_Label\tm\tm", f"X0{start}{start}", "Delta_X\t0.002000\t0.002000"]
        lines += ["X_Value\trim\thub\tComment", *(f"\t{a}\t{b}\tok" for a, b in VALUES[rows])]
    path.write_text("\n".join(lines).replace(".", ","))


WRITERS = {
    "a.uff": universal,
    "binary.unv": lambda path: universal(path, binary=1),
    "a.tdms": tdms,
    "a.xlsx": excel,
    "a.wav": lambda path: wavfile.write(path, 500, (2**15 * VALUES).astype(np.int16)),
    "float.wav": lambda path: wavfile.write(path, 500, VALUES.astype(np.float32)),
    "a.npy": lambda path: np.save(path, TABLE),
    "rows.npy": lambda path: np.save(path, TABLE.T),
    "a.npz": lambda path: np.savez_compressed(path, t_ms=1000 * T, **NAMED),
    "matrix.npz": lambda path: np.savez(path, fs=500, data=VALUES),
    "a.mat": lambda path: scipy.io.savemat(path, NAMED | {"Tinterval": 0.002}, do_compression=True),
    "struct.mat": lambda path: scipy.io.savemat(path, {"run": NAMED | {"time": T, "by": "me"}}),
    "4.mat": lambda path: scipy.io.savemat(path, {"x": TABLE}, format="4"),
    "7.3.mat": matlab_7_3,
    "segments.lvm": segments,
    "rigol.csv": text("rim(V),hub(V),t0 = 0s, tInc = 2e-03,", table=VALUES),
    "pairs.csv": text("t1,rim,t2,hub", table=TABLE[:, [0, 1, 0, 2]]),
    "units.txt": text("Time (s) rim (m) hub (m)", delimiter=" "),
    "wrapped.rpt": text(f"{'r':>38}{'h':>20}\n{'X':>18}{'im':>20}{'ub':>20}\n", "%19.15g", " "),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_record(tmp_path, name, capfd):
    WRITERS[name](path := tmp_path / name)
    data = js.Measurements.read(path, SENSORS, scale=1)
    values = data.values[:, [data.names.index(name) for name in SENSORS]]
    np.testing.assert_allclose(np.column_stack([data.t, values]), TABLE, atol=1e-11)
    assert capfd.readouterr() == ("", "")
    status, output = command("inspect", path)
    assert (status, " 500" in output, " 40 " in output) == (0, True, True), output


@pytest.mark.parametrize("name", ["a.uff", "a.tdms", "a.xlsx", "a.wav", "a.npy", "a.npz", "a.mat"])
def test_a_file_that_is_cut_off_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(js.InputError, match=name):
        js.Measurements.read(path, SENSORS, scale=1)


@pytest.mark.parametrize("name", ["bomb.npz", "bomb.mat"])
def test_the_limit_holds_for_packed_files(tmp_path, name, monkeypatch):
    path, arrays = tmp_path / name, {"rim": np.zeros(100_000)}
    np.savez_compressed(path, **arrays) if "npz" in name else scipy.io.savemat(
        path, arrays, do_compression=True
    )
    monkeypatch.setattr(_limits, "DATA_FILE_BYTES", 100_000)
    with pytest.raises(js.InputError, match="unpacked"):
        js.Measurements.read(path, SENSORS)


def test_pickles_are_not_loaded_and_a_missing_package_is_named(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", rim=np.array([{}]))
    with pytest.raises(js.InputError, match="Python objects"):
        js.Measurements.read(tmp_path / "a.npz", SENSORS)
    tdms(tmp_path / "a.tdms")
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(js.InputError, match=r"jaxsplit\[formats\]"):
        js.Measurements.read(tmp_path / "a.tdms", SENSORS)


def test_one_file_per_channel_with_times_of_their_own(tmp_path):
    text("Second,Volt", table=TABLE[:, :2])(tmp_path / "1.csv")
    text("", table=TABLE[::2, ::2])(tmp_path / "2.csv")
    data = js.Measurements.read({"rim": tmp_path / "1.csv", "hub": tmp_path / "2.csv"}, SENSORS)
    np.testing.assert_allclose(data.values[::2], VALUES[::2])
    assert np.isnan(data.values[1::2]).sum(axis=0).tolist() == [0, 20]


@pytest.mark.parametrize("counter", ["X", "Sample"])
def test_a_counter_is_no_time_and_the_advice_gives_the_data(tmp_path, counter):
    text(f"{counter},rim,hub", table=TABLE * [500, 1, 1])(path := tmp_path / "a.csv")
    with pytest.raises(js.InputError, match=r"counter.*sample_rate"):
        js.Measurements.read(path, SENSORS)
    np.testing.assert_allclose(js.Measurements.read(path, SENSORS, sample_rate=500).t, T)


@pytest.mark.parametrize(
    ("unit", "kind", "size"),
    [
        ("µm", 0, 1e-6),
        ("mm/s", 1, 1e-3),
        ("in/sec", 1, 0.0254),
        ("m/s²", 2, 1),
        ("m s^-2", 2, 1),
        ("g", 2, 9.80665),
    ],
)
@pytest.mark.filterwarnings("ignore:The column")
def test_a_unit_gives_the_kind_and_the_size(tmp_path, unit, kind, size):
    (path := tmp_path / "a.csv").write_text(f"t,rim [{unit}]\n1,2\n", encoding="utf-8")
    data = js.Measurements.read(path, SENSORS)
    assert (data.values.item(), data._kinds.item()) == (pytest.approx(2 * size), kind)
    with pytest.raises(js.InputError, match="is listed under"):
        js.Measurements.from_csv(
            path, SENSORS, **{"acceleration" if kind == 1 else "velocity": True}
        )


def test_spare_columns_may_hold_text(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Date,t,rim,State\n2026-01-05,1,2,on\n2026-01-05,2,3,off\n"
    )
    with pytest.warns(js.JaxsplitWarning, match=r"Skipped \['Date', 'State'\]"):
        assert js.Measurements.read(path, SENSORS).values.tolist() == [[2], [3]]


def test_spectra(tmp_path):
    f, h = 10 + 500 * T, VALUES[:, 0] + 1j * VALUES[:, 1]
    forms = {
        "f (Hz),rim real,rim imag": [f, h.real, h.imag],
        "Frequency (kHz),Re(rim),Im(rim)": [f / 1000, h.real, h.imag],
        "freq,rim magnitude (mm/N),rim phase (deg)": [f, 1000 * abs(h), np.angle(h, deg=True)],
        "f (rad/s),rim (dB),rim_phase [rad]": [2 * np.pi * f, 20 * np.log10(abs(h)), np.angle(h)],
    }
    paths = [tmp_path / "a.uff"]
    universal(paths[0], f, {"rim": h}, 4)
    for index, (header, columns) in enumerate(forms.items()):
        text(header, table=np.transpose(columns))(path := tmp_path / f"{index}.csv")
        paths.append(path)
    for path in paths:
        data = js.Spectrum.read(path, SENSORS, scale=1 if path == paths[-1] else None)
        np.testing.assert_allclose([data.frequency, data.values[:, 0]], [f, h], rtol=1e-9)
    with pytest.raises(js.InputError, match=r"Spectrum\.read"):
        js.Measurements.read(paths[0], SENSORS)


def test_resonances(tmp_path):
    (tmp_path / "a.csv").write_text("Mode;Frequency (kHz);Damping (%)\n1;0,25;1,5\n2;0,12;2\n")
    for number, (f, ratio) in enumerate([(250.0, 0.015), (120.0, 0.02)], 1):
        one = np.ones(1)
        mode = pyuff.prepare_55(
            model_type=1,
            analysis_type=2,
            data_ch=2,
            spec_data_type=8,
            data_type=2,
            load_case=1,
            mode_n=number,
            freq=f,
            modal_damp_vis=ratio,
            n_data_per_node=3,
            node_nums=np.array([1]),
            r1=one,
            r2=one,
            r3=one,
        )
        pyuff.UFF(str(tmp_path / "a.uff")).write_sets(mode, "add")
    for name in ("a.csv", "a.uff"):
        data = js.Resonances.read(tmp_path / name)
        np.testing.assert_allclose(
            [data.frequency, data.damping_ratio], [[250, 120], [0.015, 0.02]]
        )


def test_a_counter_with_rows_cut_out_keeps_its_times(tmp_path):
    path = tmp_path / "scope.csv"
    path.write_text("X,CH1,Start,Increment,\nSequence,Volt,1e-3,1e-4\n2,0.5,\n3,0.6,\n7,0.7,\n")
    data = js.Measurements.read(path, {"CH1": [0, 0]}, scale=1.0)
    assert data.t == pytest.approx([1.2e-3, 1.3e-3, 1.7e-3])


def test_a_unit_in_wide_brackets(tmp_path):
    (path := tmp_path / "table.csv").write_text("t,a （mm）\n0,1\n1,2\n", encoding="utf-8")
    assert js.Measurements.read(path, {"a": [0, 0]}, scale=1e-3).values[1] == 2e-3
