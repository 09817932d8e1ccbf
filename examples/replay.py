"""What `flock-slam run` does, from a script: python replay.py OUT RECORDING..."""

import logging
import sys

import flock_slam

flock_slam.pin_threads()  # before NumPy loads, for results that repeat to the byte
logging.basicConfig(format="%(levelname)s %(name)s: %(message)s")
logging.getLogger("flock_slam").setLevel(logging.INFO)

out, *recordings = sys.argv[1:]
try:
    outcome = flock_slam.run_team(recordings, out)
except flock_slam.FlockError as error:
    sys.exit(f"error: {error}")

print(outcome.summary["maps"], "map(s); the report is", outcome.report)
for name, score in outcome.scores.agents.items():
    if final := score.estimates.get("final"):  # if its recording has truth
        print(f"{name} has an ATE of {final.ate_m:.3f} m")
