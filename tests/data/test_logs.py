"""One small log, saved in the ways that people and programs save them."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import djmpc
from djmpc.data.logs import sources

ROWS = [
    ["0", "1.5", "-20.25"],
    ["2", "1250.5", "21"],
    ["4", "0.125", "2.2e1"],
    ["6", "-3", "23.75"],
]
U, Y = [[1.5], [1250.5], [0.125], [-3]], [[-20.25], [21], [22], [23.75]]
HEAD = ["Time", "Heater 1", "Temp °C"]


def text(rows=ROWS, head=(HEAD,), separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in (*head, *rows))


def with_times(*times):
    return text([[time, *row[1:]] for time, row in zip(times, ROWS, strict=True)])


FORMS = {
    "clean": text(),
    "tabs": text(separator="\t"),
    "spaces after commas": text(separator=", "),
    "aligned": text(separator="    "),
    "semicolons and decimal commas": text(separator=";").replace(".", ","),
    "thousands": text(separator=";").replace(".", ",").replace("1250", "1.250"),
    "quoted decimal commas": text([[f'"{c.replace(".", ",")}"' for c in row] for row in ROWS]),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text(separator="\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "windows": text(end="\r\n").encode("cp1252"),
    "old mac": text(end="\r"),
    "title": "Rig 3, second try\nSample time,2\n\n" + text(),
    "comments": "# by hand, 2 s\n" + text(ROWS[:2]) + text(ROWS[2:], ()),
    "commented header": "# " + text(),
    "unit row": text(head=(HEAD, ["s", "%", "°C"])),
    "blank rows": text(end="\n\n") + ",,\n",
    "trailing separators": text(end=",\n"),
    "other case and spaces": text(head=([" TIME", "heater_1 ", "temp  °c"],)),
    "units in names": text(head=(["Time (s)", "Heater 1 [%]", "Temp °C"],)),
    "a last column without a name": text([[*row, "12:00"] for row in ROWS]).replace("12:00", "ok"),
    "unicode minus": text().replace("-", "−"),
    "iso times across a change of zone": with_times(
        "2024-03-31T01:59:56+01:00",
        "2024-03-31T01:59:58+01:00",
        "2024-03-31T03:00:00+02:00",
        "2024-03-31T03:00:02+02:00",
    ),
    "day first": with_times(*(f"01.02.2024 10:00:0{s}" for s in (0, 2, 4, 6))),
    "times of day past midnight": with_times("23:59:56", "23:59:58", "00:00:00", "00:00:02"),
}


def read(tmp_path, content, **options):
    (path := tmp_path / "log.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return djmpc.read_log(path, **{"inputs": "Heater 1", "outputs": ["Temp °C"]} | options)


def assert_clean(data, dt=2):
    np.testing.assert_array_equal(data.u, U)
    np.testing.assert_array_equal(data.y, Y)
    assert data.dt == dt


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))
    assert_clean(read(tmp_path, FORMS[form], inputs=1, outputs=2))


@pytest.mark.parametrize("separator", [" ", "\t", ",", "  \t"])
def test_without_a_header(tmp_path, separator):
    assert_clean(read(tmp_path, text(head=(), separator=separator), inputs=1, outputs=2, time=0))


def test_binary_files_and_data_frames(tmp_path):
    frame, names = (
        pd.DataFrame(np.array(ROWS, float), columns=HEAD),
        {"inputs": "Heater 1", "outputs": 2},
    )
    assert_clean(djmpc.read_log(frame, **names))
    indexed = frame.set_index(pd.date_range("2024-01-01", periods=4, freq="2s")).drop(
        columns="Time"
    )
    assert_clean(djmpc.read_log(indexed, inputs=0, outputs=1))
    with pd.ExcelWriter(book := tmp_path / "log.xlsx") as writer:
        frame.to_excel(writer, sheet_name="data", index=False, startrow=2)
        frame[:2].to_excel(writer, sheet_name="other")
    assert_clean(djmpc.read_log(book, sheet="data", **names))
    with pytest.raises(ValueError, match="Name one with sheet"):
        djmpc.read_log(book, **names)
    arrays = {"t": frame["Time"].to_numpy(), "u": np.array(U).T, "y": np.c_[Y, Y], "gain": 3.0}
    np.savez(tmp_path / "log.npz", **arrays)
    scipy.io.savemat(tmp_path / "log.mat", arrays)
    for name in ("log.npz", "log.mat"):
        assert_clean(djmpc.read_log(tmp_path / name, inputs="u", outputs="y[1]"))
        assert djmpc.read_log(tmp_path / name, inputs="u", outputs="y").y.shape == (4, 2)
    for name in ("log.npz", "log.mat", "log.xlsx"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:100])
        with pytest.raises(ValueError, match=name):
            djmpc.read_log(tmp_path / name, inputs="u", outputs="y")


@given(
    st.lists(
        st.tuples(*[st.floats(-1e30, 1e30, allow_subnormal=False)] * 2), min_size=2, max_size=8
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
)
def test_numbers_survive_exactly(tmp_path_factory, rows, convention):
    cells = [[f"{value:.17e}".replace(".", convention[1]) for value in row] for row in rows]
    data = read(
        tmp_path_factory.mktemp("log"),
        text(cells, (["a", "b"],), convention[0]),
        inputs="a",
        outputs="b",
    )
    np.testing.assert_array_equal(np.c_[data.u, data.y], rows)


def test_gaps_and_missing_values_split_the_log_and_say_so(tmp_path):
    rows = [[str(t), str(t), "NaN" if t == 3 else str(-t)] for t in (0, 1, 2, 3, 4, 5, 9, 10)]
    with pytest.warns(
        UserWarning, match=r"Row 5, column 'Temp °C' is missing.*Row 8 follows a gap.*3 experiments"
    ):
        pieces = read(tmp_path, text(rows))
    assert [piece.u[:, 0].tolist() for piece in pieces] == [[0, 1, 2], [4, 5], [9, 10]]


def test_uneven_sampling_is_reported_and_resampled_on_request(tmp_path):
    content = text(
        [[str(t), str(u), str(3 * t)] for t, u in ((0, 1), (0.8, 6), (2.1, 6), (3, 2), (4, 0))]
    )
    with pytest.warns(UserWarning, match="uneven"):
        assert len(read(tmp_path, content)) == 5
    data = read(tmp_path, content, resample=1.0)
    np.testing.assert_allclose(
        np.c_[data.u, data.y], np.c_[[2, 6, 6, 2, 0], 3 * np.arange(5)], atol=1e-12
    )


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text().replace("21", "2l"), {}, "Row 3, column 'Temp °C': '2l' is not a number"),
        (text().replace("-20.25", "ERR"), {}, "Row 2, column 'Temp °C'"),
        (
            text(head=()).replace("-20.25", "ERR"),
            {"inputs": 1, "outputs": 2},
            "Row 1, column 'column 2'",
        ),
        (text().replace("0.125", "0,125"), {}, "Row 4 has 4 cells"),
        (text(separator=";").replace("0.125", "0,125"), {}, "mixed"),
        (
            "a\tb\n1,250\t3\n2,500\t4\n",
            {"inputs": 0, "outputs": 1},
            "Row 2, column 'a'.*decimals or for thousands",
        ),
        ("1 2 3\n4 5\n7 8 9\n1 2 3\n", {"inputs": 0, "outputs": 1}, "Row 2 has 2 cells"),
        (text() + "Total,1249,46\n", {"time": False}, "like a total"),
        (text(ROWS[::-1]), {}, "Row 3, column 'Time': the time does not increase"),
        (with_times(*(f"01/0{d}/2024" for d in (1, 2, 3, 4))), {}, "day or the month first"),
        (text(), {"inputs": "Valve"}, "no column 'Valve'.*1: 'Heater 1'"),
        (text(head=(["a", "a", "b"],)), {"inputs": "a"}, "Choose by index"),
        (text(), {"outputs": 1}, "no column twice"),
        ("", {}, "empty"),
        (text(()), {}, "No column of numbers"),
        (bytes(range(256)), {}, "not text"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


def test_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="the limit is"):
        read(tmp_path, text())
