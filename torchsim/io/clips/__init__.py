"""Video that is read, changed and written a frame at a time, in its own planes and so with no conversion of colour."""
