"""The only place that gives a status.

It checks a method's evidence against the problem as stated, in the user's units, in plain NumPy.
It uses none of the methods' sizes or tolerances: every test here is relative to the terms that it
adds up, so that it means the same for any origin and any units.
"""
