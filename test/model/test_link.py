import pytest

from flock_slam import decode_downlink, decode_uplink, encode
from flock_slam.model.errors import MessageError
from flock_slam.model.messages import Status


def test_a_packet_is_read_in_its_own_direction_alone():
    packet = encode(Status("uav", 3, True))
    assert decode_uplink(memoryview(packet)).run_id == 3
    with pytest.raises(MessageError):
        decode_downlink(packet)
