"""For fading with a past: each UE's level, its ln SINR, is predicted from its last samples.

A level is the sum of what the model says for the set, in `levels`, and of a fade, in `fades`.
"""
