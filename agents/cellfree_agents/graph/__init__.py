"""`graph`: one graph network and one training method for every task. See docs/graph.md.

Read network.py, then scheduler.py, then training/graph.py.
"""
