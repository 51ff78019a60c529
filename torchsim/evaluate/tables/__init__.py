"""The last step: from rows to means, intervals and the files that hold them."""
