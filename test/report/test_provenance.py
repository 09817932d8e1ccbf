from flock_slam.report.provenance import RECEIPT, rendered_note


def test_the_note_names_the_agents_whose_images_are_rendered(tmp_path):
    (tmp_path / "sim").mkdir()
    (tmp_path / "sim" / RECEIPT).touch()
    real, bag, camera = (str(tmp_path / each) for each in ("real", "sim/a.bag", "sim/mav0/cam0"))
    assert rendered_note({"a": real}) == ""
    assert "The images are rendered" in rendered_note({"a": bag, "b": camera})
    assert "The images of b are rendered" in rendered_note({"a": real, "b": bag})
