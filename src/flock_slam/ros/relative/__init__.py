"""The relative-pose node."""
