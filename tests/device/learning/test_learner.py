import ast
import json
import subprocess
import sys
from math import inf, isfinite, nan
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import device.learning
from device.control.state import COOL, Thermostat
from device.learning import state
from device.learning.em import sound
from device.learning.learner import Learner, learned, observe, restore, state_c, step_c, work
from hil.learning.window import fill_window

REFITS = """
import json
from device.learning.learner import Learner, learned, restore, state_c, work
from hil.learning.window import fill_window
learner = Learner()
for _ in range(4):
    fill_window(learner, 200)
    while work(learner):
        pass
assert restore(Learner(), json.loads(json.dumps(learned(learner))))
print(json.dumps([learner.fits] + list(state_c(learner)) + learned(learner)))
"""


def on_cpython(source):
    root = Path(device.__file__).parent.parent
    return json.loads(subprocess.check_output([sys.executable, "-c", source], cwd=root))


def thermostat():
    t = Thermostat()
    t.outdoor_c, t.solar_w_m2, t.weather_age_s = 33.0, 500.0, 0.0
    return t


def fitted():
    learner = Learner()
    fill_window(learner)
    while work(learner):
        pass
    return learner


def test_micropython_learns_what_cpython_learns_in_a_small_heap(micropython):
    expected = on_cpython(REFITS)
    assert expected[0] == 4
    assert json.loads(micropython(REFITS, "-X", "heapsize=120K")) == pytest.approx(
        expected, abs=1e-5
    )


class RoundEveryResult(ast.NodeTransformer):
    def visit_BinOp(self, node):
        return ast.Call(ast.Name("single", ast.Load()), [self.generic_visit(node)], [])

    def visit_AugAssign(self, node):
        value = ast.BinOp(ast.parse(ast.unparse(node.target)).body[0].value, node.op, node.value)
        return ast.Assign([node.target], self.visit(value), lineno=node.lineno)


def test_single_precision_learns_the_same():
    prelude = """
import struct, sys, types
def single(x):
    return struct.unpack("f", struct.pack("f", x))[0] if type(x) is float else x
"""
    for name in ("state", "kalman", "em", "learner"):
        source = (Path(device.learning.__file__).parent / f"{name}.py").read_text("utf-8")
        rounded = ast.unparse(RoundEveryResult().visit(ast.parse(source)))
        prelude += f"module = sys.modules['device.learning.{name}'] = types.ModuleType('{name}')\n"
        prelude += f"module.single = single\nexec({rounded!r}, vars(module))\n"
    single, double = on_cpython(prelude + REFITS), on_cpython(REFITS)
    assert single != double
    assert single == pytest.approx(double, abs=1e-3)


def test_the_estimate_moves_through_a_minute_as_the_model_does():
    learner, t = Learner(), thermostat()
    observe(learner, t, 24.0, 0.0)
    observe(learner, t, 24.0, 60.0)
    before = state_c(learner)
    observe(learner, t, nan, 20.0)
    t.running = COOL
    observe(learner, t, nan, 39.999)
    assert state_c(learner) == pytest.approx(step_c(learner, t, *before, 2 / 3), abs=1e-4)


def test_steps_that_do_not_divide_a_minute_lose_no_time_and_no_duty():
    learner, t = Learner(), thermostat()
    observe(learner, t, 24.0, 0.0)
    for step in range(60):
        t.running = int(step < 30)
        observe(learner, t, 24.0, 7.0)
    assert learner.minutes == 7
    assert [duty / state.PER_DUTY for duty in learner.duties[:7]] == [1, 1, 1, 0.5, 0, 0, 0]


def test_an_unstable_fit_is_rejected():
    learner = Learner()
    fill_window(learner)
    before = list(learner.fit)
    while learner.phase != state.ADOPTING:
        work(learner)
    learner.trial[state.ENVELOPE] = -0.001
    while work(learner):
        pass
    assert learned(learner) is None
    assert list(learner.fit) == before


def test_a_pass_that_new_minutes_overtake_begins_again():
    prompt, late = Learner(), Learner()
    for learner in (prompt, late):
        fill_window(learner)
    for _ in range(20):
        work(late)
    for learner in (prompt, late):
        fill_window(learner, 100)
        learner.iterations_left = 4
        learner.erring = True
    late.trial[:], late.refitted_at = late.fit, late.minutes
    for learner in (prompt, late):
        while work(learner):
            pass
    assert late.fits == 1
    assert late.fit == prompt.fit


def test_a_fit_survives_flash():
    learner, rebooted = fitted(), Learner()
    assert learned(rebooted) is None
    assert restore(rebooted, json.loads(json.dumps(learned(learner))))
    assert rebooted.fit == learner.fit


def test_a_fit_of_the_first_format_is_restored_with_no_lag():
    first = [1.0, 0.25, 0.125, -0.5, 0.375, 0.0, 2**-6, 2**-3, 2**-4, 2**-7, 2**-8, 2**-9, 2**-10]
    assert restore(learner := Learner(), first)
    names = state.COOLING, state.DELAY, state.LAG, state.ENVELOPE, state.GAP, state.SENSOR_NOISE
    assert [learner.fit[at] for at in names] == [-0.5, 0, 0, 2**-6, 2**-3, 2**-10]


def test_a_damaged_fit_is_refused_and_changes_nothing():
    good = learned(fitted())
    damaged = [None, "text", [], good[:-1], [*good, 0.1], [1.0, *good[1:]], [3.0, *good[1:]]]
    for at in range(len(good)):
        damaged += [[*good[:at], bad, *good[at + 1 :]] for bad in (nan, inf, 1e9, None, 10**400)]
    for at, bad in ((state.ENVELOPE, -0.01), (state.GAP, 1.5), (state.SENSOR_NOISE, 0.0)):
        # In flash the two lag terms come last.
        damaged.append([*good[: at - 1], bad, *good[at:]])
    learner = Learner()
    assert not any(restore(learner, values) for values in damaged)
    assert learner.fit == Learner().fit


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.03, 3.0, 50.0]), st.floats())
def test_no_nonsense_from_sensor_or_signal_breaks_it(seed, spread_c, odd):
    random, learner, t = np.random.default_rng(seed), Learner(), thermostat()
    for _ in range(200):
        values = [24 + spread_c * random.normal(), 30 + spread_c * random.normal(), 400.0, 60.0]
        if random.random() < 0.02:
            values[random.integers(4)] = odd
        reading_c, t.outdoor_c, t.solar_w_m2, elapsed_s = values
        t.running = int(random.integers(-1, 2))
        observe(learner, t, reading_c, elapsed_s)
        while work(learner):
            pass
    assert all(map(isfinite, state_c(learner)))
    assert sound(learner.fit)
