"""The first step of a comparison: from paths to which file goes with which."""
