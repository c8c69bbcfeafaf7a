"""The one loop that drives every method: stop, record, checkpoint, call back."""
