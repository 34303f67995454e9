"""Passes over more rows than one program should hold."""
