"""Sets under a known shift, where each example has a weight.

A weight says how much likelier an example is in deployment than in calibration, up to a constant
(Tibshirani et al., arXiv:1904.06019; Podkopaev and Ramdas, arXiv:2103.03323). A *candidate* is a
new row with one of its possible labels. Its weight takes the place of the 1 in n + 1.
"""
