"""Scenarios: layouts, emitters and noise from which measurements are drawn."""
