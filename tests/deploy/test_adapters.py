import runpy

import pytest


def test_the_gymnasium_example(request):
    result = runpy.run_path(str(request.config.rootpath / "examples" / "gymnasium_pendulum.py"))
    assert result["angle"] == pytest.approx(result["TARGET"], abs=2e-3)
