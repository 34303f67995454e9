"""Gives cells their values. It sees each column's cells from all tables as one pool.

So a cell's value cannot depend on its table, which a test would take for a change.
"""
