"""Estimates from values of f alone, written against the array API.

The batch is the last axis of every array: limits are [batch], results [component, batch] and
values [node, component, batch]. A backend supplies the values and the loops.
"""
