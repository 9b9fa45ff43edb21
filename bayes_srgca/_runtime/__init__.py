"""What the package asks of the machine: compiled code, threads, processes and whole files."""
