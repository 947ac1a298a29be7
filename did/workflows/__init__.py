"""Calls that span several fits: the checklist, the comparison of methods and the table."""
