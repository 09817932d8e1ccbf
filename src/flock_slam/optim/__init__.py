"""The least-squares parts that all estimators share: bundle adjustment, IMU factor, LM loop."""
