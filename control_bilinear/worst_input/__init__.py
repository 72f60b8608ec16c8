"""The search for the input that maximizes the output error between two small dense `Model`s.

The search varies the coordinates s in [-1, 1] of a `Region`, which maps them to the models' inputs.
A coordinate is bilinear if it changes the state matrix. Its rate limit makes it a parameter (rate
0, constant in a run), rate-limited (a finite rate), or free to jump (an infinite rate).
"""
