import csv
import json
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

import djmpc
from djmpc.app.arguments import parse
from djmpc.app.cli import main
from tests.heater import heater_log
from tests.helpers import SHARED, needs_shared_data
from tests.processes import Process


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_json(capsys, *arguments):
    capsys.readouterr()
    code, printed = main([*map(str, arguments), "--json"]), capsys.readouterr()
    assert printed.err == ""
    return code, json.loads(printed.out)


ON_THE_SIMULATOR = """
import random, jax, numpy as np, tclab, djmpc
jax.config.update("jax_enable_x64", True)
random.seed(1)
lab, controller = tclab.TCLabModel(synced=False), djmpc.load("lab.djmpc")
rest = djmpc.Trajectory(np.zeros((30, 2)), np.tile([lab.T1, lab.T2], (30, 1)))
loop, rows = djmpc.RealTime(controller, rest, djmpc.Reference(y=[55.0, 42.0])), []
for t in range(1, 301):
    y, u = [lab.T1, lab.T2], loop.step()
    lab.Q1(u[0]), lab.Q2(u[1]), lab.update(10 * t), loop.observe(u, y)
    rows.append([*u, *y])
np.save("held", rows)
"""
HOSTILE = "<script>T$2$</script>"
RELEASED_KEYS = {
    *(
        "samples",
        "experiments",
        "dt",
        "notes",
        "excitation_order",
        "order",
        "lag",
        "horizon",
        "fit",
    ),
    *(
        "predictor",
        "move",
        "rate",
        "setpoint",
        "final_error",
        "spectral_radius",
        "verdict",
        "files",
    ),
}


def test_from_a_log_of_the_tclab_simulator_to_holding_its_temperatures(tmp_path, capsys):
    rows = [["Time", "Q1", "Q2", "T1", HOSTILE], ["s", "%", "%", "°C", "°C"], *heater_log()]
    (tmp_path / "lab.csv").write_text("\n".join(",".join(map(str, row)) for row in rows), "utf-8")
    (tmp_path / "goals.toml").write_text(
        'inputs = ["Q1", "Q2"]\noutputs = [3, 4]\nsetpoint = [1, 1]\ninput_min = 0\ninput-max = 100'
    )
    code, facts = as_json(
        capsys,
        "design",
        "lab.csv",
        "--config",
        "goals.toml",
        "--setpoint",
        55,
        42,
        "--output-min",
        "-inf",
    )
    assert (code, facts["setpoint"], facts["files"]) == (0, [55, 42], ["lab.djmpc", "lab.html"])

    subprocess.run([sys.executable, "-c", ON_THE_SIMULATOR], check=True, capture_output=True)
    held = np.load("held.npy")
    assert np.all((held[:, :2] >= 0) & (held[:, :2] <= 100))
    assert np.abs(held[100:, 2:] - [55, 42]).max() < 1

    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), texts.append
    parser.feed((tmp_path / "lab.html").read_text("utf-8"))
    assert f"{HOSTILE} [°C]" in texts
    assert "script" not in dict(tags)
    assert all(dict(attributes).get("src", "data:").startswith("data:") for _, attributes in tags)
    assert "surrogate" in facts["verdict"]
    assert facts.keys() >= RELEASED_KEYS
    assert [entry["behaviour"] for entry in facts["responses"]] == 4 * ["settles"]
    assert texts.index(facts["verdict"]) < texts.index("Closed loop on surrogates")


@needs_shared_data
@pytest.mark.parametrize(
    ("arguments", "diagnosis"),
    [
        ("tclab_sine.csv --inputs Q1 Q2 --outputs T1 T2", "Q2 never moves"),
        (
            "daisy_industrial_dryer.dat --inputs 1 2 3 --outputs 4 5 6",
            "Output 3, column 6, cannot be predicted 20 steps ahead",
        ),
    ],
)
def test_poor_logs_get_their_diagnosis_and_no_controller(arguments, diagnosis, capsys, tmp_path):
    name, *flags = arguments.split()
    for command in ("inspect", "design"):
        code, facts = as_json(capsys, command, SHARED / "logs" / name, *flags)
        assert code == 1
        assert diagnosis in facts["verdict"]
    assert [path.suffix for path in tmp_path.iterdir()] == [".html"]


def test_the_goals_of_a_config_file_reach_the_saved_controller(capsys, tmp_path):
    process = Process([(1.0, 0.7, 1), (0.8, 0.6, 0)], [(0.2, 0.6, 0), (1.0, 0.6, 2)])
    log = process.log(500)
    np.savetxt("log.txt", np.c_[log.u, log.y], header="valve bypass flow level")
    (tmp_path / "goals.toml").write_text(
        'inputs = ["valve", "bypass"]\noutputs = [2, 3]\nrange_only = ["level"]\nsetpoint = 0.8\n'
        "output_max = [inf, 2]\nrate_limit = 0.05\npriority = [2, 1]\nprefer = {bypass = 0.25}"
    )
    code, facts = as_json(capsys, "design", "log.txt", "--config", "goals.toml", "--lag", 6)
    assert (code, facts["lag"]) == (0, 6)
    assert [entry["dead_time"] for entry in facts["responses"]] == [1, 0, 0, 2]
    u, y = process.run(djmpc.load("log.djmpc"), [0.8, 0.0], steps=300)
    assert np.abs(np.diff(u, axis=0)).max() == pytest.approx(0.05)
    assert (u[-1, 1], y[-1, 0]) == pytest.approx((0.25, 0.8), abs=1e-3)


def test_inspect_finds_a_dead_time_beyond_its_short_lags(capsys):
    log = Process([(1.0, 0.5, 70)]).log(1000)
    np.savetxt("log.txt", np.c_[log.u, log.y], header="u y")
    code, facts = as_json(capsys, "inspect", "log.txt", "--inputs", "u", "--outputs", "y")
    assert code == 0
    assert facts["lag"] > 70
    assert facts["fit"]["y"] > 90


def test_inspect_reports_the_librarys_own_fit(capsys, tmp_path):
    rng = np.random.default_rng(0)
    data = djmpc.record(
        djmpc.plants.flexible_transmission(), rng.normal(size=400), noise=0.2 * rng.normal(size=400)
    )
    np.savetxt("log.txt", np.c_[data.u, data.y], header="u y")
    assert [column["name"] for column in as_json(capsys, "inspect", "log.txt")[1]["columns"]] == [
        "u",
        "y",
    ]
    code, facts = as_json(capsys, "inspect", "log.txt", "--inputs", "u", "--outputs", "y")
    single = djmpc.SPC(data[:280], lag=facts["lag"], horizon=1, affine=True)
    predictors = (
        djmpc.Segmented(single, horizon=20),
        djmpc.SPC(data[:280], lag=facts["lag"], horizon=20, affine=True),
    )
    assert (code, facts["order"]) == (0, 4)
    assert (
        min(abs(djmpc.prediction_fit(p, data[280:])[-1, 0] - facts["fit"]["y"]) for p in predictors)
        < 1e-6
    )


def test_a_study_is_reproducible(capsys, tmp_path, request):
    text = (request.config.rootpath / "examples" / "four_tank.toml").read_text()
    (tmp_path / "s.toml").write_text(
        text.replace("runs = 100", "runs = 4").split("[controllers.spc]")[0]
    )
    tables = []
    for seed in (0, 0, 1):
        code, facts = as_json(capsys, "study", "s.toml", "--seed", seed)
        tables.append(
            [
                float(row["cost"])
                for row in csv.DictReader((tmp_path / "s.csv").read_text().splitlines())
            ]
        )
    assert (code, facts["controllers"][0]["mean cost"]) == (0, pytest.approx(np.mean(tables[2])))
    assert tables[0] == tables[1] != tables[2]
    assert np.median(tables) == pytest.approx(17.4, abs=0.3)
    (tmp_path / "s.toml").write_text(text.replace("lag = 12", "lags = 12"))
    assert main(["study", "s.toml"]) == 2
    assert "controllers.spc.predictor has the unknown key 'lags'" in capsys.readouterr().err


def test_the_demo(capsys, tmp_path):
    code, facts = as_json(capsys, "demo", "--runs", 8)
    assert code == 0
    assert facts["after"]["mean cost"] < 18 < 30 < facts["before"]["mean cost"]
    assert facts["after"]["spectral radius"] < 1
    assert facts["after"]["long-run error"] < 0.06
    assert (tmp_path / "djmpc-demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inspect absent.csv", "absent.csv: No such file"),
        ("design log.csv --inputs u", "both --inputs and --outputs"),
        ("design log.csv --inputs u --outputs z", "no column 'z'"),
        ("design log.csv --inputs u --outputs y --report log.csv", "would destroy"),
        ("design log.csv --inputs u --outputs y --controller no/such.djmpc", "folder that exists"),
        ("design log.csv --config log.csv", "not valid TOML"),
        ("study log.csv --csv out.csv", "not valid TOML"),
    ],
)
def test_a_mistake_gets_one_line_and_no_traceback(arguments, message, capsys, tmp_path):
    (tmp_path / "log.csv").write_text("u,y\n1,2\n3,4\n")
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_help_and_version(capsys):
    for arguments, expected in (
        ("--version", djmpc.__version__),
        ("design --help", "djmpc design log.csv"),
    ):
        with pytest.raises(SystemExit, match="0"):
            main(arguments.split())
        assert expected in capsys.readouterr().out


def test_a_config_file_can_name_column_zero_as_the_time(tmp_path):
    (tmp_path / "goals.toml").write_text("time = 0")
    common = ["design", "log.csv", "--inputs", "u", "--outputs", "y"]
    from_file = parse([*common, "--config", str(tmp_path / "goals.toml")])
    assert from_file.time == parse([*common, "--time", "0"]).time
    assert from_file.time is not False
