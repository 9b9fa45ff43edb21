"""From the text of a formula to its terms. No data are seen here."""
