import pytest

from flock_slam.model.errors import SettingsError
from flock_slam.recordings.config import read_settings, write_settings


def test_settings_saved_by_notepad_are_read_and_saved_again(tmp_path):
    text = "agent:\r\n\tcorners: 99\r\n  keyframe_gap_s: 5e-1\r\nserver:\r\n  cull: no\r\n"
    (tmp_path / "in.yaml").write_bytes(text.encode("utf-16"))
    write_settings(tmp_path / "out.yaml", read_settings(tmp_path / "in.yaml"))
    found = read_settings(tmp_path / "out.yaml")
    assert (found.agent.corners, found.agent.keyframe_gap_s, found.server.cull) == (99, 0.5, False)


@pytest.mark.parametrize("text", ["", "# nothing\n", "agent:\n  # corners: 99\n"])
def test_a_file_that_sets_nothing_gives_the_defaults(tmp_path, text):
    (tmp_path / "in.yaml").write_text(text)
    assert read_settings(tmp_path / "in.yaml") == read_settings(None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("agent: {cornres: 99}", "did you mean agent.corners"),
        ("agent:\n  corners: 99\n  corners: 120", "line 3.*corners comes twice"),
        ("agent: [", "not valid YAML"),
        ("- corners", "keys and values"),
        ("agent: {corners: 99}\n---\nserver: {cull: no}", "2 YAML documents"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    (tmp_path / "in.yaml").write_text(text)
    with pytest.raises(SettingsError, match=cause):
        read_settings(tmp_path / "in.yaml")
