"""The certificate for a large fiber: branch and bound over tubes, which bound the solutions at every point.

`docs/explanation/tubes.md` has the argument, and the steps and the notation to which these modules refer.
"""
