"""Exact depth of a ball in front of a wall, and recordings of it in each layout."""

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.lie import transform
from flock_slam.geometry.radtan import RadTanCamera

CAMERA = RadTanCamera(160, 120, 131.25, 131.25, 79.5, 59.5)  # a Kinect at a quarter size
WALL_Z, BALL, RADIUS = 1.6, np.array([0.1, 0.0, 1.1]), 0.2
WALL_RGB, BALL_RGB = (30, 90, 200), (220, 40, 20)


def pose(x=0.0, y=0.0, z=0.0, turn=(0.0, 0.0, 0.0)):
    return transform(Rotation.from_rotvec(turn).as_matrix(), np.array([x, y, z]))


def sweep(count=8):
    shares = np.linspace(-1, 1, count)
    return [pose(0.4 * s, 0.1 * s * s, 0.15 * s, (0.05 * s, -0.25 * s, 0.1 * s)) for s in shares]


def view(T, camera=CAMERA, ball=True):
    """Float32 depth and RGB."""
    pixels = np.mgrid[: camera.height, : camera.width][::-1].reshape(2, -1).T
    rays = np.column_stack([camera.undistort(pixels), np.ones(len(pixels))]) @ T[:3, :3].T
    depth = (WALL_Z - T[2, 3]) / rays[:, 2]
    to_ball = BALL - T[:3, 3]
    a, b = (rays**2).sum(axis=1), rays @ to_ball
    square = b * b - a * (to_ball @ to_ball - RADIUS**2)
    hit = (square > 0) & ball
    depth[hit] = (b[hit] - np.sqrt(square[hit])) / a[hit]
    colour = np.where(hit[:, None], BALL_RGB, WALL_RGB).astype(np.uint8)
    shape = camera.height, camera.width
    return depth.reshape(shape).astype(np.float32), colour.reshape(*shape, 3)


def errors_m(points):
    """To the nearer of wall and ball."""
    to_ball = np.linalg.norm(points - BALL, axis=1) - RADIUS
    return np.minimum(np.abs(points[:, 2] - WALL_Z), np.abs(to_ball))


def pose_line(seconds, T):
    numbers = *T[:3, 3], *Rotation.from_matrix(T[:3, :3]).as_quat()
    return f"{seconds:.4f} " + " ".join(f"{value:.6f}" for value in numbers) + "\n"


def write_tum_rgbd(folder, per_metre=5000, poses=None):
    """With no intrinsics, and colour stamped a little after depth, as the data set has it."""
    lists = {"depth": "# depth maps\n", "rgb": "# color images\n", "groundtruth": "# truth\n"}
    for index, T in enumerate(sweep()):
        seconds, (depth, colour) = 1305031100.0 + index / 10, view(T)
        images = {"depth": np.round(depth * per_metre).astype(np.uint16), "rgb": colour[..., ::-1]}
        for (kind, image), stamp in zip(images.items(), (seconds, seconds + 0.011), strict=True):
            (folder / kind).mkdir(parents=True, exist_ok=True)
            cv2.imwrite(str(folder / kind / f"{stamp:.6f}.png"), image)
            lists[kind] += f"{stamp:.6f} {kind}/{stamp:.6f}.png\n"
        lists["groundtruth"] += pose_line(seconds, T if poses is None else poses[index])
    for kind, text in lists.items():
        (folder / f"{kind}.txt").write_text(text)
    return folder


def write_seven_scenes(folder):
    folder.mkdir(parents=True)
    K = [[CAMERA.fx, 0, CAMERA.cx], [0, CAMERA.fy, CAMERA.cy], [0, 0, 1]]
    np.savetxt(folder / "camera-intrinsics.txt", K)
    for index, T in enumerate(sweep()):
        stem, (depth, colour) = folder / f"frame-{10 * index:06d}", view(T)
        stored = np.round(depth * 1000).astype(np.uint16)
        stored[:10] = 65535
        cv2.imwrite(f"{stem}.depth.png", stored)
        cv2.imwrite(f"{stem}.color.jpg", colour[..., ::-1])
        np.savetxt(f"{stem}.pose.txt", T, delimiter="\t", newline="\t\r\n")
    return folder


def read_ply(path):
    """Vertices as records, by the header's own description, and triangles."""
    header, body = path.read_bytes().split(b"end_header\n", 1)
    lines = [line.split() for line in header.decode().splitlines()]
    kinds = {"float": "<f4", "double": "<f8", "uchar": "u1"}
    layout = [(w[2], kinds[w[1]]) for w in lines if w[0] == "property" and w[1] != "list"]
    counts = [int(words[2]) for words in lines if words[0] == "element"]
    vertices = np.frombuffer(body, layout, counts[0])
    faces = np.frombuffer(body[vertices.nbytes :], [("n", "u1"), ("corners", "<i4", 3)])
    assert len(faces) == counts[1] and (faces["n"] == 3).all()
    return vertices, faces["corners"]


def positions(vertices):
    return np.column_stack([vertices[axis] for axis in "xyz"])
