"""A user's own gains, from a NumPy, MATLAB or text file. `reading.load_trace` is the way in."""
