# Writes bccg_fit.json: gamlss's BCCG at fixed parameters. Run from the repository's root.
library(gamlss.dist)
x <- seq(1, 10, length.out = 40)
y <- round((12 + 1.5 * x) * exp(0.25 * sin(7 * x)), 3)
mu <- 12.5 + 1.4 * x
cases <- lapply(list(c(-1.2, 0.1), c(0, 0), c(0.4, 0.2), c(1, 0)), function(skew) {
  nu <- skew[1] + skew[2] * x
  sigma <- 3.5 / mu
  mass <- pnorm(1 / (sigma * abs(nu)))
  list(skew = skew, log_density = dBCCG(y, mu, sigma, nu, log = TRUE), mass = mass,
       cdf = pBCCG(y, mu, sigma, nu))
})
jsonlite::write_json(
  list(version = format(packageVersion("gamlss.dist")), x = x, y = y, beta = c(12.5, 1.4),
       theta = 3.5, cases = cases),
  "tests/reference/bccg_fit.json", digits = NA, auto_unbox = TRUE
)
