"""What only a σ of the conditional mean needs: integrals over the random effects."""
