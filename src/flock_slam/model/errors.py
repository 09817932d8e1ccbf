"""Errors that a user can act on. Each is one line: what is wrong, where, and what to do."""


class FlockError(Exception):
    """The base of every error that the command line shows without a traceback."""


class RecordingError(FlockError):
    """A recording is missing, incomplete or unreadable."""


class CalibrationError(FlockError):
    """A calibration is missing, or does not describe a rig that can be used."""


class ImageError(FlockError):
    """An array given as an image cannot be read as one."""


class SettingsError(FlockError):
    """A setting or an argument has a name or a value that cannot be used."""


class MessageError(FlockError):
    """A link message is malformed."""


class StoreError(FlockError):
    """A map file cannot be read, or something cannot be kept on disk."""
