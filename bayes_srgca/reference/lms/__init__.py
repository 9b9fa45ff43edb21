"""Published growth references: LMS tables and their kin, read, scored and written."""
