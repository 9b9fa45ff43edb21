# Writes q_statistics.json: gamlss's Q.stats for two fits to simulated data.
# Run as `Rscript q_statistics.R` in this folder.
library(gamlss)
set.seed(1)
age <- round(runif(240, 0, 10), 3)
y <- round((20 + 3 * age) * rgamma(240, 30) / 30, 3)
cuts <- c(1.5005, 3.0005, 5.0005, 6.5005, 8.0005)
fit <- gamlss(y ~ age, family = NO, trace = FALSE, c.crit = 1e-10)
skewed <- gamlss(y ~ age, sigma.formula = ~1, family = BCCG, trace = FALSE, c.crit = 1e-10, n.cyc = 500)
table <- function(fit) unname(Q.stats(fit, xvar = age, xcut.points = cuts, plot = FALSE)[, c(1:4, 6)])
jsonlite::write_json(
  list(
    source = paste("gamlss", packageVersion("gamlss")), age = age, y = y, cuts = cuts,
    normal = table(fit), box_cox = table(skewed), box_cox_z = resid(skewed)
  ),
  "q_statistics.json", digits = 8, auto_unbox = TRUE
)
