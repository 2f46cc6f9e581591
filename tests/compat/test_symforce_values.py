import copy
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from jaxlm.compat.symforce import Key, Pose2, Pose3, Rot2, Rot3, Values, ValueType

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
groups = st.sampled_from([Rot2, Rot3, Pose2, Pose3])


def sample(group, rng):
    return group.from_tangent(2 * rng.normal(size=group.tangent_dim()))


@given(groups, generators)
def test_group_laws(group, rng):
    a, b = sample(group, rng), sample(group, rng)
    points = rng.normal(size=(4, 2 if group in (Rot2, Pose2) else 3))
    assert_allclose((a * b) * points, a * (b * points), atol=1e-13)
    assert_allclose((a * a.between(b)) * points, b * points, atol=1e-13)
    assert_allclose((a.inverse() * a).data, group().data, atol=1e-14)
    delta = rng.uniform(-1.8, 1.8, group.tangent_dim())
    assert_allclose(a.local_coordinates(a.retract(delta)), delta, atol=1e-13)
    assert_allclose(a.retract(0 * delta, epsilon=0).data, a.data, atol=1e-15)
    assert_allclose(a.local_coordinates(a, epsilon=0), 0, atol=1e-15)


@given(generators)
def test_rotations_agree_with_scipy_and_positions_move_in_the_world_frame(rng):
    angles, delta, position = rng.normal(size=3), 2 * rng.normal(size=6), rng.normal(size=3)
    pose = Pose3(Rot3.from_yaw_pitch_roll(*angles), position).retract(delta)
    expected = Rotation.from_euler("ZYX", angles) * Rotation.from_rotvec(delta[:3])
    assert_allclose(pose.R.to_rotation_matrix(), expected.as_matrix(), atol=1e-14)
    assert_allclose(pose.R.to_tangent(), expected.as_rotvec(), atol=1e-13)
    assert_allclose(pose.position(), position + delta[3:], atol=1e-15)
    assert_allclose(pose.inverse_compose(pose * position), position, atol=1e-14)


def test_a_quaternion_keeps_its_sign():
    assert Rot3([0, 0, 0, -1]).retract([0.1, 0, 0]).data[3] < 0


def test_elements_pass_through_jit():
    pose = Pose2(Rot2.from_angle(np.pi / 2), [1, 2])
    assert_allclose(jax.jit(lambda a: a * a)(pose).data, [-1, 0, -1, 3], atol=1e-6)


def test_keys_sort_with_absent_parts_first():
    keys = ["a", Key("a", None, 5), Key("a", -3), Key("a", 2), Key("a", 2, 0), Key("a", 10), "b"]
    assert sorted(keys[3:] + keys[2::-1]) == keys
    assert {Key("a"): 1}["a"] == 1 and Key("a", np.int64(2)) in set(keys)


def mixed():
    matrix = np.array([[1, 2, 3], [4, 5, 6]])
    return Values({"m": matrix, Key("P", 1): Pose3(), "s": 7, "R": Rot2(), "v": [8, 9]})


def test_storage_follows_insertion_and_the_tangent_follows_the_index():
    values = mixed()
    assert values.data() == [1, 4, 2, 5, 3, 6, 0, 0, 0, 1, 0, 0, 0, 7, 1, 0, 8, 9]
    index = values.create_index(["s", Key("P", 1), "m"])
    assert (index.storage_dim, index.tangent_dim) == (14, 13)
    assert index.entries[1][:5] == (Key("P", 1), ValueType.POSE3, 6, 7, 6)
    delta = np.array([1, 0, 0, 0, 1, 2, 3, 0, 10, 0, 0, 0, 0])
    values.retract(index, delta)
    assert values.at("s") == 8 and values.at(index.entries[1]) == Pose3(t=[1, 2, 3])
    assert_array_equal(values.at("m"), [[1, 2, 3], [14, 5, 6]])
    assert_array_equal(mixed().local_coordinates(values, index), delta)


@pytest.mark.parametrize(
    "clone",
    [Values, Values.copy, copy.copy, copy.deepcopy, lambda v: pickle.loads(pickle.dumps(v))],
)
def test_copies_are_independent(clone):
    values = mixed()
    twin = clone(values)
    twin.set("s", 0), twin.set("new", 1), twin.remove("v"), values.set("other", 2)
    values.at("v")[:] = 0
    assert values.data() == [*mixed().data(), 2] and values.has("v")
    assert "new" not in values and "other" not in twin


def test_removal_leaves_a_gap_until_cleanup():
    values = mixed()
    index = values.create_index(["v"])
    assert values.remove("m") and not values.remove("m")
    assert (values.num_entries(), len(values.data()), values.cleanup()) == (4, 18, 6)
    with pytest.raises(ValueError, match="index does not fit"):
        values.retract(index, [0, 0])
    values.remove_all()
    assert values.empty()
    values.update_or_set(index, mixed())
    values.update(values.create_index(), Values({"v": [1, 2]}))
    assert values.data() == [1, 2]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda v: v.set("v", [1, 2, 3]), TypeError, "Vector of 2, not a Vector of 3"),
        (lambda v: v.set("v", Rot2()), TypeError, "not a Rot2"),
        (lambda v: v.set("m", np.ones((3, 2))), TypeError, "Matrix"),
        (lambda v: v.set(3, 1.0), TypeError, "Key or a string"),
        (lambda v: v.set("z", 1j), TypeError, "complex"),
        (lambda v: v.set("z", None), TypeError, "None"),
        (lambda v: v.at("z"), KeyError, "no key 'z'"),
        (lambda v: v.create_index(["z"]), KeyError, "no key 'z'"),
        (lambda v: v.create_index(["s", Key("s")]), ValueError, "twice"),
        (lambda v: v.at("R").retract([1, 2]), ValueError, "vector of 1"),
        (lambda v: Pose3(Rot2()), TypeError, "Give a Rot3"),
    ],
)
def test_mistakes_are_explained_and_change_nothing(call, error, message):
    values = mixed()
    with pytest.raises(error, match=message):
        call(values)
    assert values.data() == mixed().data()
