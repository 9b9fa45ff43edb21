"""Wild values: codes for a missing value, slips of the hand, and values in another unit."""
