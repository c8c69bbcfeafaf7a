"""The running process: how it was launched, its memory, its signals and its time limit."""
