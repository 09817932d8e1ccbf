"""Any bytes either decode to a message or raise `MessageError`."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from keyframes import acknowledgement, recorded

from flock_slam.model.errors import MessageError
from flock_slam.model.messages import Feedback, Keyframe, Status
from flock_slam.model.wire import MAX_MESSAGE_BYTES, decode, encode, layouts, size_of

quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)
KINDS = Keyframe, Status, Feedback


@quick
@given(st.text(), st.integers(0, 2**64 - 1), arrays("<u4", st.integers(0, 50)))
def test_a_message_arrives_as_it_was_sent(name, run_id, ids):
    sent = acknowledgement(name, run_id, 7, dropped_point_ids=ids)
    data = encode(sent)
    arrived = decode(data, *KINDS)
    assert len(data) == size_of(sent) and (arrived.agent, arrived.run_id) == (name, run_id)
    assert arrived.dropped_point_ids.tolist() == ids.tolist()


def test_real_keyframes_arrive_as_they_were_sent(data):
    for sent in recorded(data):
        arrived = decode(encode(sent), *KINDS)
        assert size_of(sent) == len(encode(sent))
        assert all(np.array_equal(getattr(sent, n), getattr(arrived, n)) for n in layouts(Keyframe))


@quick
@given(st.integers(0, 10**6), st.binary(min_size=1, max_size=8), st.booleans())
def test_altered_bytes_are_refused_or_read_for_what_they_say(data, at, noise, in_header):
    whole = encode(recorded(data)[3])
    at %= 700 if in_header else len(whole)
    with suppress(MessageError):
        altered = whole[:at] + noise + whole[at + len(noise) :]
        assert size_of(decode(altered, *KINDS)) == len(altered)
    for cut in (whole[:at], whole + noise):
        with pytest.raises(MessageError):
            decode(cut, *KINDS)


def test_another_protocol_version_is_named():
    with pytest.raises(MessageError, match="protocol version 200.*same release"):
        decode(b"\xc8" + encode(Status("red", 0, False))[1:], Status)


def test_an_oversized_message_is_refused_unread():
    with pytest.raises(MessageError, match="limit"):
        decode(encode(Status("r" * MAX_MESSAGE_BYTES, 0, False)), Status)


@pytest.mark.parametrize("value", [np.nan, np.inf, None])
def test_no_message_can_hold_what_is_not_a_finite_number(data, value):
    with pytest.raises(MessageError, match="velocity"):
        replace(recorded(data)[3], velocity=[0.0, value, 0.0])
