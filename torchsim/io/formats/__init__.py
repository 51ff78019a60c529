"""A module for each family of formats. Each has `read(file, reading)`, which gives a `Picture`.

A reader decodes only the frames that `reading` asks for where the format allows that, and raises `ValueError` with a
reason that can follow "cannot read PATH: ". Formats that hold long sequences also have `stream(file, reading)`, which
gives all the frames, a few at a time.
"""
