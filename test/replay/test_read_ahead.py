import threading

import numpy as np
import pytest

from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import Frame
from flock_slam.replay.read_ahead import ReadAhead


def frames(count, threads, error=None):
    try:
        for stamp_ns in range(count):
            threads.append(threading.get_ident())
            yield Frame(stamp_ns, np.zeros((2, 2), np.uint8))
        if error:
            raise error
    finally:
        threads.append(threading.get_ident())


def test_frames_come_in_order_and_an_error_only_after_those_before_it():
    reader = ReadAhead(frames(3, [], RecordingError("cut off")))
    assert [reader.take()[0].stamp_ns for _ in range(3)] == [0, 1, 2]
    with pytest.raises(RecordingError, match="cut off"):
        reader.take()
    reader.close()


def test_it_reads_one_frame_ahead_and_closes_in_the_thread_that_read():
    threads = []
    reader = ReadAhead(frames(100, threads))
    reader.take()
    reader.close()
    reader.close()
    assert len(threads) == 3 and len(set(threads)) == 1 and threads[0] != threading.get_ident()
