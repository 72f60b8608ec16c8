"""Input formulas such as ``sqrt(flow)``, parsed from text into expression trees.

A tree is evaluated with a table that has one function for each operation. Different tables give its
values, its derivatives, or interval bounds.
"""
