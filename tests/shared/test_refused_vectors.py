import json

import pytest

from shared.gate import Gate
from shared.wire import Refused
from tests.promises.versions import ROOT

GOOD, REFUSED = (
    json.loads((ROOT / f"docs/{name}-1.json").read_text()) for name in ("vectors", "refused")
)


@pytest.mark.parametrize("case", REFUSED["cases"], ids=lambda case: case["about"])
def test_each_signal_is_refused_for_its_reason(case):
    case = {"signal": GOOD["signal"]} | REFUSED["usual"] | case
    gate, reason = Gate(int(GOOD["modulus"], 16), case["cohort"]), None
    try:
        gate.admit(bytes.fromhex(case["signal"]), case["retained"], case["now_s"], case["uptime_s"])
    except Refused as refusal:
        reason = str(refusal)
    assert reason == case["refused"]
