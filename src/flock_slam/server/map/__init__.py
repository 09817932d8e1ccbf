"""The maps as tables of keyframes, features and points, and their saved form."""
