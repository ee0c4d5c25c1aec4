"""The C file that replays a rehearsal on the user's target."""

import numpy as np

from djmpc.deploy.embedded import text
from djmpc.deploy.embedded.rehearsal import FLOAT_TOLERANCE, rehearse
from djmpc.deploy.embedded.script import Script
from djmpc.deploy.embedded.units import StandardLaw

_DOUBLE_TOLERANCE = 1e-7
"""How far another compiler may move an input, in that input's spreads."""


def self_test_source(law: StandardLaw, script: Script, name: str, header: str) -> str:
    """Record a run of the law, and return the file."""
    record = law.record
    recording = rehearse(law, script)
    tolerance = FLOAT_TOLERANCE if record.rules.dtype == np.float32 else _DOUBLE_TOLERANCE
    arrays = {
        "tolerance": tolerance * law.conversion.u.unit,
        "u_past": script.u_past,
        "y_past": script.y_past,
        "u_reference": script.u_reference,
        "y_reference": script.y_reference,
        "reference_row": script.rows.astype(np.int32),
        "status": recording.status.astype(np.int8),
        "answer": recording.answer,
        "applied": recording.applied,
        "measured": recording.measured,
    }
    set_price = ""
    if record.layout.priced:
        arrays["price"] = script.price
        set_price = f"        {name}_set_price(state, table_price + row * INPUTS);\n"
    m, p, _, _ = record.sizes
    pieces = [
        text.constants(inputs=m, outputs=p, samples=len(script.rows)),
        text.tables(arrays),
        text.filled("replay.c", name, set_price=set_price),
    ]
    body = text.kept_private("\n".join(pieces), f"{name}_test")
    solved = np.count_nonzero(recording.solved)
    samples = len(script.rows)
    return text.filled(
        "self_test.c", name, header=header, body=body, solved=solved, samples=samples
    )
