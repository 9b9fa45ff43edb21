"""Published LMS tables: reading them, scoring against them, and setting them beside a fit."""
