# For each trial that trials.py stored, write whether lme finds that the arms differ: 1, 0, or nan
# if it fails. The test is the likelihood ratio for arm and arm:ns(week, 4) together.
library(nlme)
library(splines)
for (path in Sys.glob(file.path(commandArgs(TRUE)[1], "*.csv"))) {
  out <- sub("csv$", "lme", path)
  if (file.exists(out)) next
  rows <- read.csv(path)
  random <- list(animal = ~week)
  if (startsWith(basename(path), "litters")) random <- c(list(litter = ~1), random)
  loglik <- function(fixed) {
    control <- lmeControl(returnObject = TRUE, apVar = FALSE)
    lme(fixed, rows, random, corCAR1(form = ~week), method = "ML", control = control)$logLik
  }
  gain <- tryCatch(
    suppressWarnings(loglik(log(y) ~ arm * ns(week, 4)) - loglik(log(y) ~ ns(week, 4))),
    error = function(e) NA
  )
  writeLines(if (is.na(gain)) "nan" else format(as.integer(2 * gain > qchisq(0.95, 5))), out)
}
