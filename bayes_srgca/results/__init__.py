"""From parameter draws to tables, and their storage."""
