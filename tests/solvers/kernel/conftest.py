import pytest

import djmpc


@pytest.fixture(autouse=True, scope="module")
def _on_the_kernel():
    try:
        context = djmpc.use_backend("c")
    except ValueError as error:
        pytest.skip(str(error))
    with context:
        yield
