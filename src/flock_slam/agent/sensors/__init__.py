"""Samples and images as drivers give them, made into what the estimators assume."""
