"""The change detector on arrays: its statistics, its calibration and its step."""
