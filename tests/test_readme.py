import re

import pytest


def test_the_readme_example_runs_and_settles(request, capsys):
    text, names = (request.config.rootpath / "README.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    assert capsys.readouterr().out.startswith("Every check passed.")
    assert names["runs"].ok.all()
    assert names["loop"].spectral_radius <= 0.995
    # Practical stability: it settles near the setpoint, at an offset that depends on the data.
    error = abs(names["runs"].y - names["runs"].y_reference).mean(axis=0).max(axis=1).tolist()
    assert error[-1] == pytest.approx(error[-50], rel=0.2)
    assert error[-1] < 0.1 * error[0]
