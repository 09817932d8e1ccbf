from flock_slam.agent.agent import Agent as Agent
from flock_slam.model.errors import FlockError as FlockError
from flock_slam.model.link import decode_downlink as decode_downlink
from flock_slam.model.link import decode_uplink as decode_uplink
from flock_slam.model.results import AgentOutput as AgentOutput
from flock_slam.model.rig import Rig as Rig
from flock_slam.model.samples import Frame as Frame
from flock_slam.model.samples import ImuSamples as ImuSamples
from flock_slam.model.samples import Trajectory as Trajectory
from flock_slam.model.settings import Settings as Settings
from flock_slam.model.wire import encode as encode
from flock_slam.recordings.calibration import read_rig as read_rig
from flock_slam.recordings.config import read_settings as read_settings
from flock_slam.recordings.opening import open_recording as open_recording
from flock_slam.recordings.recording import Recording as Recording
from flock_slam.recordings.tum import write_tum as write_tum
from flock_slam.replay.run import Flight as Flight
from flock_slam.replay.run import run_team as run_team
from flock_slam.runtime.saved_map import SavedMap as SavedMap
from flock_slam.runtime.saved_map import open_map as open_map
from flock_slam.server.optimiser import solve as solve
from flock_slam.server.server import Server as Server
from flock_slam.threads import pin_threads as pin_threads

__version__: str
