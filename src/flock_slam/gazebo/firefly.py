"""A hexacopter with the mass, motors, VI sensor and topic names of RotorS's firefly, as SDF."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import cos, radians, sin, sqrt

import numpy as np

from flock_slam.geometry.lie import exp_so3, transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.rig import MountedCamera, Rig
from flock_slam.sim.rigs import RIGS

REST_HEIGHT_M = 0.2  # of base_link, on its legs
SIDES = ("left", "right")

_STOCK = RIGS["rotors"]
_FIELD_OF_VIEW_RAD = radians(80)
_BASELINE_M = 0.11
# Gazebo raises each draw to the power 2.1. This gives RotorS's 0.007 of full scale, at mid grey.
_IMAGE_NOISE = 0.05
_NEAR_M = 0.2  # the rotors' tips are nearer, and the floor is not
_SENSOR_PITCH_RAD = 0.1
_SENSOR = transform(exp_so3(np.array([0.0, _SENSOR_PITCH_RAD, 0.0])), np.array([0.1, 0.0, -0.03]))
T_BASE_IMU = _SENSOR @ transform(np.eye(3), np.array([0.015, 0.0, 0.0113]))
# The standard deviation at power-on, and the correlation time in seconds.
_GYRO_BIAS, _ACCEL_BIAS = (0.0087, 1000.0), (0.196, 300.0)

_MASS_KG = 1.5
# The firefly's published izz exceeds ixx + iyy, which no body can, and Gazebo refuses it.
_INERTIA_KG_M2 = (0.0348, 0.0459, 0.08)
_ARM_M, _ROTOR_HEIGHT_M, _ROTOR_RADIUS_M, _ROTORS = 0.215, 0.037, 0.1, 6
_THRUST_N_S2, _TORQUE_M = 8.54858e-6, 0.016  # thrust over the speed squared; torque over thrust


@dataclass(frozen=True)
class Topics:
    """One vehicle's topics. All but `twist` have the same name in Gazebo and in ROS."""

    name: str

    def image(self, camera: int) -> str:
        return f"/{self.name}/vi_sensor/{SIDES[camera]}/image_raw"

    def camera_info(self, camera: int) -> str:
        return f"/{self.name}/vi_sensor/{SIDES[camera]}/camera_info"

    @property
    def imu(self) -> str:
        return f"/{self.name}/vi_sensor/imu"

    @property
    def imu_truth(self) -> str:
        return f"/{self.name}/vi_sensor/ground_truth/odometry"

    @property
    def body_truth(self) -> str:
        return f"/{self.name}/ground_truth/odometry"

    @property
    def twist(self) -> str:
        return f"/{self.name}/gazebo/command/twist"


def vi_sensor(width: int, stereo: bool) -> Rig:
    """The stock sensor, with its images scaled to `width`."""
    stock, scale = _STOCK.cameras[0], width / _STOCK.cameras[0].camera.width
    height, focal = round(stock.camera.height * scale), stock.camera.fx * scale
    camera = RadTanCamera(
        width, height, focal, focal, (width - 1) / 2, (height - 1) / 2, (0.0,) * 4
    )
    T_left_right = transform(np.eye(3), np.array([_BASELINE_M, 0.0, 0.0]))
    mounts = [stock.T_imu_cam, *[stock.T_imu_cam @ T_left_right] * stereo]
    return Rig(tuple(MountedCamera(camera, each) for each in mounts), _STOCK.imu_noise)


def model(
    name: str, start: tuple[float, float, float], rig: Rig, camera_hz: float, imu_hz: float
) -> str:
    """The `<model>` of a vehicle that rests on the floor at `start`: x, y, and yaw in degrees."""
    topics, cameras = Topics(name), range(len(rig.cameras))
    return f"""
    <model name="{name}">
      <pose>{_words([*start[:2], REST_HEIGHT_M, 0, 0, radians(start[2])])}</pose>
      <link name="base_link">{_inertial(_MASS_KG, _INERTIA_KG_M2)}
        <collision name="hull">
          <pose>{_words([0, 0, 0.05 - (REST_HEIGHT_M + 0.05) / 2, 0, 0, 0])}</pose>
          <geometry><box><size>{_words([0.55, 0.6, REST_HEIGHT_M + 0.05])}</size></box></geometry>
        </collision>{_airframe()}{_imu(topics, rig, imu_hz)}
        {"".join(_camera(topics, rig, index, camera_hz) for index in cameras)}
      </link>{"".join(_rotor(name, index) for index in range(_ROTORS))}{_controller(name)}
      {_truth(topics.body_truth, f"{name}/base_link", [0] * 6, imu_hz)}
      {_truth(topics.imu_truth, f"{name}/vi_sensor/imu_link", _on_sensor([0, 0, 0]), imu_hz)}
    </model>"""


def _words(numbers: Iterable[float]) -> str:
    return " ".join(f"{each:.9g}" for each in numbers)


def _on_sensor(position_imu: Iterable[float]) -> list[float]:
    """The SDF pose in base_link of a part that is aligned with the IMU."""
    return [*(T_BASE_IMU @ [*position_imu, 1.0])[:3], 0.0, _SENSOR_PITCH_RAD, 0.0]


def _inertial(mass_kg: float, moments: tuple[float, float, float]) -> str:
    return f"""
        <inertial>
          <mass>{mass_kg}</mass>
          <inertia><ixx>{moments[0]}</ixx><iyy>{moments[1]}</iyy><izz>{moments[2]}</izz></inertia>
        </inertial>"""


def _box(name: str, pose: Iterable[float], size: Iterable[float], colour: str) -> str:
    return f"""
        <visual name="{name}">
          <pose>{_words(pose)}</pose>
          <geometry><box><size>{_words(size)}</size></box></geometry>
          <material><ambient>{colour} 1</ambient><diffuse>{colour} 1</diffuse></material>
        </visual>"""


def _bearing(rotor: int) -> float:
    return radians(30 + 60 * rotor)


def _airframe() -> str:
    dark, parts = "0.08 0.08 0.08", [_box("body", [0] * 6, [0.16, 0.13, 0.08], "0.9 0.35 0.05")]
    parts.append(_box("sensor", _on_sensor([-0.015, 0, -0.011]), [0.03, 0.133, 0.057], dark))
    for index in range(_ROTORS // 2):
        pose = [0, 0, 0.02, 0, 0, _bearing(index)]
        parts.append(_box(f"arms_{index}", pose, [2 * _ARM_M, 0.02, 0.02], dark))
    for index, (x, y) in enumerate([(1, 1), (1, -1), (-1, 1), (-1, -1)]):
        pose = [0.07 * x, 0.09 * y, -REST_HEIGHT_M / 2, 0, 0, 0]
        parts.append(_box(f"leg_{index}", pose, [0.012, 0.012, REST_HEIGHT_M], dark))
    return "".join(parts)


def _imu(topics: Topics, rig: Rig, rate_hz: float) -> str:
    def axes(density: float, walk: float, bias: tuple[float, float]) -> str:
        # Gazebo's stddev is of one sample, and its dynamic_bias_stddev is the walk's density.
        noise = f"""<noise type="gaussian">
                <stddev>{density * sqrt(rate_hz):.9g}</stddev>
                <bias_stddev>{bias[0]}</bias_stddev>
                <dynamic_bias_stddev>{walk}</dynamic_bias_stddev>
                <dynamic_bias_correlation_time>{bias[1]}</dynamic_bias_correlation_time>
              </noise>"""
        return "".join(f"\n              <{axis}>{noise}</{axis}>" for axis in "xyz")

    noise = rig.imu_noise
    return f"""
        <sensor name="imu" type="imu">
          <pose>{_words(_on_sensor([0, 0, 0]))}</pose>
          <topic>{topics.imu}</topic>
          <update_rate>{rate_hz}</update_rate>
          <always_on>true</always_on>
          <imu>
            <enable_orientation>false</enable_orientation>
            <angular_velocity>{axes(noise.gyro_density, noise.gyro_walk, _GYRO_BIAS)}
            </angular_velocity>
            <linear_acceleration>{axes(noise.accel_density, noise.accel_walk, _ACCEL_BIAS)}
            </linear_acceleration>
          </imu>
        </sensor>"""


def _camera(topics: Topics, rig: Rig, index: int, rate_hz: float) -> str:
    # A Gazebo camera looks along its x axis. In software, L8 is slower than colour, and dark.
    camera, T_imu_cam = rig.cameras[index].camera, rig.cameras[index].T_imu_cam
    return f"""
        <sensor name="{SIDES[index]}" type="camera">
          <pose>{_words(_on_sensor(T_imu_cam[:3, 3]))}</pose>
          <topic>{topics.image(index)}</topic>
          <update_rate>{rate_hz}</update_rate>
          <always_on>true</always_on>
          <camera>
            <camera_info_topic>{topics.camera_info(index)}</camera_info_topic>
            <horizontal_fov>{_FIELD_OF_VIEW_RAD:.9g}</horizontal_fov>
            <image>
              <width>{camera.width}</width>
              <height>{camera.height}</height>
              <format>R8G8B8</format>
              <anti_aliasing>0</anti_aliasing>
            </image>
            <clip><near>{_NEAR_M}</near><far>300</far></clip>
            <noise><type>gaussian</type><mean>0</mean><stddev>{_IMAGE_NOISE}</stddev></noise>
          </camera>
        </sensor>"""


def _rotor(name: str, index: int) -> str:
    place = [_ARM_M * cos(_bearing(index)), _ARM_M * sin(_bearing(index)), _ROTOR_HEIGHT_M]
    blade = _box("blade", [0] * 6, [2 * _ROTOR_RADIUS_M, 0.018, 0.004], "0.85 0.85 0.85")
    return f"""
      <link name="rotor_{index}">
        <pose>{_words([*place, 0, 0, 0])}</pose>{_inertial(0.005, (8.5e-5, 8.5e-5, 1.67e-4))}{blade}
      </link>
      <joint name="rotor_{index}_joint" type="revolute">
        <parent>base_link</parent>
        <child>rotor_{index}</child>
        <axis><xyz>0 0 1</xyz></axis>
      </joint>
      <plugin filename="gz-sim-multicopter-motor-model-system"
              name="gz::sim::systems::MulticopterMotorModel">
        <robotNamespace>{name}</robotNamespace>
        <commandSubTopic>gazebo/command/motor_speed</commandSubTopic>
        <jointName>rotor_{index}_joint</jointName>
        <linkName>rotor_{index}</linkName>
        <actuator_number>{index}</actuator_number>
        <turningDirection>{"cw" if index % 2 else "ccw"}</turningDirection>
        <motorType>velocity</motorType>
        <motorConstant>{_THRUST_N_S2}</motorConstant>
        <momentConstant>{_TORQUE_M}</momentConstant>
        <maxRotVelocity>838</maxRotVelocity>
        <timeConstantUp>0.0125</timeConstantUp>
        <timeConstantDown>0.025</timeConstantDown>
        <rotorDragCoefficient>8.06428e-5</rotorDragCoefficient>
        <rollingMomentCoefficient>1e-6</rollingMomentCoefficient>
        <rotorVelocitySlowdownSim>10</rotorVelocitySlowdownSim>
      </plugin>"""


def _controller(name: str) -> str:
    rotors = "".join(
        f"""
          <rotor>
            <jointName>rotor_{index}_joint</jointName>
            <forceConstant>{_THRUST_N_S2}</forceConstant>
            <momentConstant>{_TORQUE_M}</momentConstant>
            <direction>{-1 if index % 2 else 1}</direction>
          </rotor>"""
        for index in range(_ROTORS)
    )
    return f"""
      <plugin filename="gz-sim-multicopter-control-system"
              name="gz::sim::systems::MulticopterVelocityControl">
        <robotNamespace>{name}</robotNamespace>
        <commandSubTopic>gazebo/command/twist</commandSubTopic>
        <enableSubTopic>enable</enableSubTopic>
        <comLinkName>base_link</comLinkName>
        <velocityGain>4.7 4.7 8</velocityGain>
        <attitudeGain>3 3 0.15</attitudeGain>
        <angularRateGain>0.52 0.52 0.3</angularRateGain>
        <maximumLinearAcceleration>3 3 4</maximumLinearAcceleration>
        <rotorConfiguration>{rotors}
        </rotorConfiguration>
      </plugin>"""


def _truth(topic: str, frame: str, pose: list[float], rate_hz: float) -> str:
    return f"""<plugin filename="gz-sim-odometry-publisher-system"
              name="gz::sim::systems::OdometryPublisher">
        <odom_topic>{topic}</odom_topic>
        <odom_covariance_topic>{topic}_with_covariance</odom_covariance_topic>
        <tf_topic>{topic}_tf</tf_topic>
        <odom_frame>world</odom_frame>
        <robot_base_frame>{frame}</robot_base_frame>
        <xyz_offset>{_words(pose[:3])}</xyz_offset>
        <rpy_offset>{_words(pose[3:])}</rpy_offset>
        <dimensions>3</dimensions>
        <odom_publish_frequency>{rate_hz}</odom_publish_frequency>
      </plugin>"""
