import json

import cv2
import numpy as np
import pytest
from synthetic import RIG
from vocabularies import Tree, text_of, train

from flock_slam.geometry.matching import packed
from flock_slam.model.features import Features
from flock_slam.server.loop_closing.bag_of_words import _SAME_WORD, BagOfWordsIndex
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run

RNG = np.random.default_rng(2)
VOCABULARY = train(RNG.integers(0, 256, (60, 100, 32), np.uint8), 10, 3).vocabulary
PLACES = RNG.integers(0, 256, (8, 150, 32), np.uint8)
# Half of place 3 and a fifth of place 5, among things never seen.
QUERY = np.concatenate([PLACES[3, :75], PLACES[5, :30], RNG.integers(0, 256, (45, 32), np.uint8)])


def indexed(*queries):
    """The places are keyframes 0 to 7, and the queries follow."""
    atlas, index = Atlas(), BagOfWordsIndex(VOCABULARY)
    atlas.runs.append(Run.of(0, "uav", 0, RIG))
    for keyframe, descriptors in enumerate([*PLACES, *queries]):
        atlas.keyframes.add(1)
        count = len(descriptors)
        features = Features(np.zeros((count, 2)), np.ones(count), packed(descriptors))
        atlas.add_features(keyframe, features)
        index.add(atlas, keyframe)
    return atlas, index


def vector(descriptors):
    leaves = VOCABULARY.leaves_of(packed(descriptors))
    tf_idf = np.bincount(leaves, minlength=len(VOCABULARY.weights)) * VOCABULARY.weights
    return tf_idf / tf_idf.sum()


def test_votes_follow_the_l1_score_and_count_shared_features():
    atlas, index = indexed(QUERY)
    votes = _SAME_WORD * index.votes(atlas, 8)  # exact copies always fall on the same word
    scores = [1 - np.abs(vector(QUERY) - vector(place)).sum() / 2 for place in PLACES]
    assert votes[3] - votes[5] == pytest.approx(150 * (scores[3] - scores[5]), rel=1e-5)
    assert votes[[3, 5]] == pytest.approx([75, 30], rel=0.3)
    assert np.delete(votes, [3, 5]).max() < 8


def test_a_keyframe_counts_once_and_not_after_it_is_culled():
    atlas, index = indexed(QUERY)
    before = index.votes(atlas, 8)
    index.add(atlas, 5)
    atlas.keyframes.alive[3] = False
    after = index.votes(atlas, 8)
    assert after[5] == before[5] > 0 and after[3] == 0


def test_a_keyframe_with_no_features_resembles_nothing():
    atlas, index = indexed(np.empty((0, 32), np.uint8))
    assert index.votes(atlas, 8).tolist() == [0] * 9


def test_run_merges_maps_by_the_vocabulary_that_it_is_given(data, flock_slam, tmp_path):
    orb, views = cv2.ORB.create(400), sorted((data / "euroc_views").glob("*.jpg"))[::4]
    images = [orb.detectAndCompute(cv2.imread(str(view), 0), None)[1] for view in views]

    def maps(tree):
        (file := tmp_path / "voc.txt").write_text(text_of(tree))
        flights = [data / "euroc/MH_01_flight"] * 2
        (config := tmp_path / "no_images.yaml").write_text("agent: {send_images: false}")
        options = "--duration", 4.5, "--vocabulary", file, "--config", config
        flock_slam("run", *flights, *options, "--out", tmp_path / "o")
        return json.loads((tmp_path / "o/summary.json").read_text())["maps"]

    assert maps(train(images, 10, 4)) == 1
    # Every descriptor falls on the first of two equal words, and that one has no weight.
    assert maps(Tree(2, 1, np.zeros(2, int), np.zeros((2, 32), np.uint8), np.arange(2.0))) == 2
