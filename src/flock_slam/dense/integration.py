"""The hot loops of fusion: which bricks a depth image touches, and the update of their voxels."""

import numpy as np

from flock_slam.dense.bricks import LEVELS, NONE, SIDE, TRUNCATION, VOXELS, key_of, row_of
from flock_slam.geometry.arrays import Array, fast_kernel, kernel

_STRIDE_PX = 2  # a brick is at least 8 pixels wide, but a pole in front of a wall need not be
LEAST_NOISE_M = 0.001  # of a pixel of weight 1, the paper's sigma_min; a weight is 1 / variance
_PENETRATION = 0.5  # of the band behind a surface counts in full: the paper's delta
# A fall-off that cut into a pixel's noise would drop its near errors and keep its far ones.
_BAND_SIGMAS, _WIDEST_BAND = 4.0, 3.0  # the second is in truncations
_COLOUR_MEMORY = 24  # observations; a longer mean would stall in 8 bits


@kernel
def touched_bricks(
    depth: Array, pinhole: Array, T: Array, voxel_m: float, fine_m: float, table: Array
) -> int:
    """Enter in the hash set `table` the key of each brick near a measured point.

    `T` is the camera's pose in the volume. Depth up to `fine_m` goes to the finest level, up to
    twice that to the next, and so on. Returns the count of keys, or NONE if the set is too small.
    """
    fx, fy, cx, cy = pinhole[0], pinhole[1], pinhole[2], pinhole[3]
    count, recent = 0, np.full(3, NONE)
    for row in range(0, depth.shape[0], _STRIDE_PX):
        for column in range(row // _STRIDE_PX % _STRIDE_PX, depth.shape[1], _STRIDE_PX):
            z = depth[row, column]
            if z <= 0:
                continue
            level = 0
            while level < LEVELS - 1 and z > fine_m * (1 << level):
                level += 1
            x, y, size_m = (column - cx) / fx, (row - cy) / fy, voxel_m * (1 << level)
            scale = 1.0 / (SIDE * size_m)
            dx, ox = (T[0, 0] * x + T[0, 1] * y + T[0, 2]) * scale, T[0, 3] * scale
            dy, oy = (T[1, 0] * x + T[1, 1] * y + T[1, 2]) * scale, T[1, 3] * scale
            dz, oz = (T[2, 0] * x + T[2, 1] * y + T[2, 2]) * scale, T[2, 3] * scale
            for step in range(3):
                t = z + (step - 1) * 0.75 * TRUNCATION * size_m
                bx, by, bz = np.floor(ox + t * dx), np.floor(oy + t * dy), np.floor(oz + t * dz)
                key = key_of(level, int(bx), int(by), int(bz))
                if key != recent[step]:
                    recent[step], at = key, row_of(table, key)
                    count += table[at] == NONE
                    table[at] = key
                    if 2 * count > len(table):
                        return NONE
    return count


@fast_kernel
def update_bricks(
    distances: Array,
    weights: Array,
    colours: Array,
    slots: Array,
    corners_cam: Array,
    sizes_m: Array,
    R_cam_volume: Array,
    pinhole: Array,
    pixels: Array,
) -> None:
    """Average one image into the bricks in `slots`, whose first voxels are at `corners_cam`.

    `pixels` (height, width, 3) holds depth, weight, and colour as a whole number: 0 for none,
    otherwise 1 more than its packed value. Its first pixel is empty, and stands for all outside.
    """
    f32, i32 = np.float32, np.int32
    fx, fy, cx, cy = f32(pinhole[0]), f32(pinhole[1]), f32(pinhole[2] + 0.5), f32(pinhole[3] + 0.5)
    height, width, flat = f32(pixels.shape[0]), f32(pixels.shape[1]), pixels.reshape(-1)
    zero, one, half, stride = f32(0), f32(1), f32(0.5), i32(pixels.shape[1])
    offsets = np.empty((3, VOXELS), np.float32)
    for i in range(VOXELS):
        for axis in range(3):
            along = R_cam_volume[axis]
            offsets[axis, i] = along[0] * (i & 7) + along[1] * (i >> 3 & 7) + along[2] * (i >> 6)
    at, seen = np.empty(VOXELS, np.uint32), np.empty((4, VOXELS), np.float32)
    for n in range(len(slots)):
        size, narrowest = f32(sizes_m[n]), f32(TRUNCATION * sizes_m[n])
        x0, y0, z0 = f32(corners_cam[n, 0]), f32(corners_cam[n, 1]), f32(corners_cam[n, 2])
        for i in range(VOXELS):
            z = z0 + size * offsets[2, i]
            inverse = one / z
            u = (x0 + size * offsets[0, i]) * inverse * fx + cx
            v = (y0 + size * offsets[1, i]) * inverse * fy + cy
            inside = (z > zero) & (u >= zero) & (u < width) & (v >= zero) & (v < height)
            u, v = u if inside else zero, v if inside else zero
            at[i], seen[3, i] = i32(i32(i32(v) * stride) + i32(u)), z
        for i in range(VOXELS):  # the one loop that cannot be vectorised only fetches
            first = np.uint64(at[i]) * np.uint64(3)
            seen[0, i], seen[1, i] = flat[first], flat[first + np.uint64(1)]
            seen[2, i] = flat[first + np.uint64(2)]
        # From depth to length along the ray, which hardly changes across a brick.
        stretch = min(np.sqrt(x0 * x0 + y0 * y0 + z0 * z0) / max(z0, size), f32(4))
        stretch, fall = max(stretch, one), f32(1 / (1 - _PENETRATION))
        distance, weight, colour = distances[slots[n]], weights[slots[n]], colours[slots[n]]
        for i in range(VOXELS):
            ahead = (seen[0, i] - seen[3, i]) * stretch
            band = f32(_BAND_SIGMAS * LEAST_NOISE_M) / np.sqrt(seen[1, i])
            limit = min(max(band, narrowest), f32(_WIDEST_BAND) * narrowest)
            added = seen[1, i] * min(max((ahead / limit + one) * fall, zero), one)
            total = weight[i] + added
            distance[i] += (min(ahead, limit) - distance[i]) * added / max(total, f32(1e-20))
            weight[i] = total
            seen[2, i] = seen[2, i] if (added > zero) & (ahead < limit) else zero
        for i in range(VOXELS):
            old, new = colour[i], i32(i32(seen[2, i]) - i32(1))
            count = min(i32(i32(old >> 24) + i32(1)), i32(_COLOUR_MEMORY))
            share, mixed = one / f32(count), i32(count << 24)
            for shift in (0, 8, 16):
                was, now = f32(i32(old >> shift & 255)), f32(i32(new >> shift & 255))
                mixed = i32(mixed | i32(i32(was + share * (now - was) + half) << shift))
            colour[i] = mixed if new >= 0 else old
