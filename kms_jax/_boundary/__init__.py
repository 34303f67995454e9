"""Where users' arguments are checked, padded and placed, programs compiled, and results cropped.

Only this folder asks whether a value is traced, or where it lives.
"""
