"""Finds rows that are not independent: series in time, and copies."""
