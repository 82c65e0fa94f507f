"""Judging estimators against the truth, and against each other."""
