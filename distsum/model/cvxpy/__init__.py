"""The reader of CVXPY problems. Importing it imports CVXPY; see `model/foreign.py`.

expressions → slots and nodes → program (lifting) → ratios (signs) → assembly → translation
"""
