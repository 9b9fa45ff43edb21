"""From a table and a formula to checked arrays, and the record that rebuilds them."""
