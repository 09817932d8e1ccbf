import numpy as np

from flock_slam.agent.msckf.gate import ChiSquareGate


def test_a_narrow_gate_opens_at_once_when_most_fail_and_not_for_a_few():
    gate = ChiSquareGate()
    for _ in range(50):
        gate.count(np.arange(20) >= 6)
        gate.adapt(np.full(20, 0.01))
    assert gate.width < 0.5
    for _ in range(5):
        gate.count(np.zeros(20, bool))
    assert gate.width > 1.0
