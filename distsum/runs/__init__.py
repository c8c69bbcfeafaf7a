"""Run files: their layout, their trajectories, and the lock on each."""
