"""The three kinds of result, and how each is made."""
