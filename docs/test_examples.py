"""Runs the manual's examples and the notebooks: `pytest docs`. The examples assert their claims."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

from djmpc.app.cli import main
from tests.heater import heater_log

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text("utf-8") for path in sorted(ROOT.glob("docs/*.md"))}


WITH_C = "embedded.md"
"""Its commands build on each other, so they run as one test."""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _beside_a_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    np.savetxt("log.csv", heater_log(), delimiter=",", header="Time,Q1,Q2,T1,T2", comments="")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_of_a_page_runs_in_order(page):
    names = {}
    for number, block in enumerate(blocks(page, "python"), 1):
        exec(compile(block, f"{page}, example {number}", "exec"), names)


@pytest.mark.parametrize(
    "command",
    [
        line
        for page in PAGES
        if page != WITH_C
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("djmpc ")
    ],
)
def test_a_command_gives_a_good_verdict(command):
    assert main(shlex.split(command, comments=True)[1:]) == 0


@pytest.mark.skipif(not shutil.which("cc"), reason="There is no C compiler.")
def test_a_log_becomes_a_running_c_program():
    (program,) = blocks(WITH_C, 'c title="main.c"')
    Path("main.c").write_text(program)
    printed = ""
    for line in "".join(blocks(WITH_C, "sh")).splitlines():
        words = shlex.split(line)
        if words[0] == "djmpc":
            assert main(words[1:]) == 0
        else:
            printed = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    assert [printed] == blocks(WITH_C, "text")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs_and_draws_with_no_warning(path):
    notebook = nbclient.execute(nbformat.read(path, as_version=4), timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)
