"""Sensor samples, rigs, settings, link messages and errors."""
