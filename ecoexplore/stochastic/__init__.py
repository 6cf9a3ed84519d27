"""Models with noise: Itô's equation dy = f dt + g dW, integrated for many paths of each cell.

`step.py` takes one step, `step_size.py` chooses its length, and `lanes.py` runs blocks of paths on a device. Each other
file measures one thing along those paths. The method and its limits are in docs/noise.md.
"""
