import re

import pytest


def test_the_readme_example_runs_and_reaches_its_setpoint(request, capsys):
    text, names = (request.config.rootpath / "README.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    assert capsys.readouterr().out.startswith("Every check passed.")
    assert names["runs"].ok.all()
    assert names["runs"].y[:, -1].mean(axis=0).tolist() == pytest.approx([0.644, 0.753], abs=0.02)
