"""What a file says beside its samples. It is read only by commands that write the picture back."""
