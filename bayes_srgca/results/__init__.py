"""The distribution of a measurement, and the tables that follow from it."""
