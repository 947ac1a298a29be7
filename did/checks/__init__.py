"""Checks of a study. Each is one module or folder, with its numbers, call, object and plot."""
