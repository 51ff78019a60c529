"""What the commands find out about one machine or one image: `doctor`, `probe` and `selfsim`."""
