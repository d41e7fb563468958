"""Measurement files as people save them: the same numbers, or the ambiguity by name."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsplit as js
from jaxsplit._tables.axes import Request
from jaxsplit._tables.headings import Names
from jaxsplit._tables.text import read_text

SENSORS = {"centre": [0, 0], "Rand ö": [1, 0], "unused": [0, 1]}
CLEAN = "t,centre,Rand ö\n0,0.5,-1.25\n0.002,,3e-2\n0.004,1.5,2\n"


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return js.Measurements.from_csv(path, SENSORS, **options)


IN_MS = CLEAN.replace("0.002", "2").replace("0.004", "4")
SAME = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850")
    },
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted commas": '"t","centre","Rand ö"\n0,"0,5","-1,25"\n"0,002",,"3e-2"\n"0,004","1,5",2',
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": "Scope run 7, centre drum\nSample Interval,0.002\nChannel,centre,Rand ö\n\n" + CLEAN,
    "comments": "# logger v2\n" + CLEAN.replace("0.004", "# centre, again\n0.004"),
    "commented header": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "case and spaces": CLEAN.upper().replace(",", " , "),
    "aligned": 't  centre "Rand ö"\n 0 0.5 -1.25\n0.002  nan 3e-2\n0.004 1.5 2\n',
    "named gaps": CLEAN.replace(",,", ",#N/A,"),
    "typographic minus": CLEAN.replace("-1", "−1"),
    "time last": "centre,Rand ö,Time\n0.5,-1.25,0\n,3e-2,0.002\n1.5,2,0.004\n",
    "row numbers": ",t,centre,Rand ö\n0,0,0.5,-1.25\n1,0.002,,3e-2\n2,0.004,1.5,2\n",
    **{
        unit: unit + IN_MS[1:]
        for unit in ("Time (ms)", "TIME [MS]", "t_ms", "timeMs", "t/ms", "Zeit in ms")
    },
    "row of units": IN_MS.replace("ö\n", "ö\n(ms),(m),(m)\n"),
    "microseconds": ("t (µs)" + CLEAN[1:].replace("0.002", "2000").replace("0.004", "4000")).encode(
        "cp1252"
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_variants_give_the_same_data(tmp_path, name):
    data = read(tmp_path, SAME[name])
    assert data.names == ("centre", "Rand ö")
    np.testing.assert_allclose(data.t, [0, 0.002, 0.004], rtol=1e-15)
    np.testing.assert_array_equal(data.values, [[0.5, -1.25], [np.nan, 0.03], [1.5, 2]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("centre", "center"), "column 'center'.*Did you mean 'centre'"),
        ("t,a,b\n0,1,2\n", "column 'a'"),
        (CLEAN.replace("Rand ö", "CENTRE"), "two columns"),
        (CLEAN.replace("0.004", "0.002"), "times must increase, but line 4"),
        (CLEAN.replace(".", ","), "line 2 has 5 cells"),
        (CLEAN.replace("1.5", "1.5 V"), "line 4 holds '1.5 V'"),
        (CLEAN.replace("1.5", "inf"), "line 4 holds 'inf'"),
        (CLEAN.replace("0.002", ""), "line 3 has no time"),
        (CLEAN.replace("0.002", "oops"), "line 3 holds the text"),
        (CLEAN.replace("0.002", "#DIV/0!"), "line 3 holds '#DIV/0!'"),
        (CLEAN[:-4], "cut off"),
        (CLEAN.replace("t,", "t (ticks),"), "unit 'ticks'"),
        (CLEAN.replace("t,", "Sample,"), "counter"),
        (CLEAN.replace("centre", "centre (mV)"), "is in 'mV'"),
        ("t;centre\n0;1,5\n1;2.5\n", "ambiguous"),
        ("t;centre\n0;999\n1;1,234\n", "thousands"),
        ("t,centre\n", "no rows of numbers"),
        ("0,1\n1,2\n", "no line names the columns"),
        (b"PK\x03\x04 and so on", "spreadsheet"),
        (b"", "empty"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(js.InputError, match=message):
        read(tmp_path, content)


def test_scale_noise_velocity_and_the_models_unit_of_time(tmp_path):
    content, noise = "t (s),centre (mm),Rand ö\n1,2,3\n", {"centre": 0.1, "Rand ö": 0.2}
    data = read(tmp_path, content, scale=1e-3, noise=noise, velocity=["Rand ö"], time_unit="ms")
    assert (data.t.tolist(), data.values.tolist()) == ([1000], [[2e-3, 3e-3]])
    assert (data.noise.tolist(), data.velocity.tolist()) == ([[0.1, 0.2]], [False, True])


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 2), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_any_numbers_survive_any_dialect(values, marks, encoding, newline):
    rows = [["t", "centre", "Rand ö"]]
    for number, row in enumerate(values):
        rows.append(
            ["" if np.isnan(x) else repr(x).replace(".", marks[1]) for x in (number + 0.5, *row)]
        )
    text = "".join(marks[0].join(row) + newline for row in rows)
    channels = read_text(text.encode(encoding), Request(Names(SENSORS)))[1:]
    np.testing.assert_array_equal(np.transpose([each.values for each in channels]), values)
